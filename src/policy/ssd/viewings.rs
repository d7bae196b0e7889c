//! Counts reads as requests for segments and as viewings of titles, and bounds the history.

use super::forecast::Forecast;
use super::popularity::{BANDS, Popularity};
use super::records::CacheKey;
use super::{Ssd, Verdict, blank};
use crate::policy::ids::Moment;
use crate::policy::ram::Visit;

/// `warm` makes a title worth this many viewings, so that one pass cannot displace it.
const WARM_VIEWINGS: usize = 2;

impl Ssd {
    /// Counts a read.
    pub fn visit(&mut self, now: Moment, cache_key: &CacheKey, visit: &Visit) -> Verdict {
        let (now, layout, CacheKey { name, version, .. }) =
            (now.seconds(), self.settings.layout, *cache_key);
        let news = self.audience.read(
            now,
            (layout, &mut self.stored_titles.outlook.probes),
            (name, version.size.0),
            (visit.stream, visit.sequential),
            &visit.bytes,
        );
        if news.bands != 0 {
            self.count(now, cache_key, news.begins, news.bands);
        }
        self.guessed.read(name, &visit.bytes);
        let has_segments = self.title(cache_key).is_some_and(|title| !title.segments.is_empty());
        for (id, part) in layout.split(&visit.bytes) {
            let span = layout.span(id, version.size);
            let is_request = news.previous != Some(id);
            // Hopping about proves nothing, and would shuffle the line on each read.
            let is_in_earnest = is_request && (visit.sequential || part.start == span.start);
            if has_segments {
                if is_in_earnest {
                    self.promote_if_due(now, name, id);
                }
                self.stored_titles.edit_segment(name, id, |segment| {
                    segment.requests = segment.requests.saturating_add(is_request.into());
                    let share = (part.end - part.start) as f32 / (span.end - span.start) as f32;
                    segment.played = (segment.played + share).min(segment.requests as f32);
                    segment.read_at = now;
                });
            }
            if is_in_earnest || is_request && span.end == version.size.0 {
                self.stored_titles.requested(now, name, id);
            }
        }
        let find = |bytes| has_segments.then(|| self.find(cache_key, bytes)).flatten();
        let stored_in = find(&visit.bytes);
        // What a viewer read while it might still have been a probe gets a second hearing.
        let offer = news.first_run.unwrap_or_else(|| visit.new_pages.clone());
        let is_stored = if offer == visit.bytes { stored_in } else { find(&offer) }.is_some();
        let mut offer = (!offer.is_empty() && !is_stored).then_some(offer);
        if let Some(why) = news.refused {
            offer.take().inspect(|bytes| _ = self.refuse(bytes, why));
        }
        Verdict { stored_in, offer }
    }

    /// A user has asked for the title to be stored.
    pub fn warmed(&mut self, now: Moment, cache_key: &CacheKey) {
        let now = now.seconds();
        self.edit_popularity(now, cache_key, |popularity, forecast| {
            popularity.update(now, |_, viewings| viewings.max(WARM_VIEWINGS as f64));
            for _ in popularity.history.count(now, 0).round() as usize..WARM_VIEWINGS {
                forecast.assume_viewed(now, &mut popularity.history, cache_key.folder);
            }
        });
    }

    /// The title was played to the end without passing through [`Ssd::visit`].
    pub fn viewed_unseen(&mut self, now: Moment, cache_key: &CacheKey) {
        self.count(now.seconds(), cache_key, true, u8::MAX);
    }

    /// A viewer has reached these bands, one bit each.
    fn count(&mut self, now: f64, cache_key: &CacheKey, begins: bool, bands: u8) {
        let is_long = self.settings.layout.segment_at(cache_key.version.size.0).0 as usize >= BANDS;
        self.edit_popularity(now, cache_key, |popularity, forecast| {
            popularity.update(now, |band, viewings| viewings + f64::from(bands >> band & 1));
            if is_long {
                forecast.reached(begins, bands);
            }
            if begins {
                forecast.viewed(now, &mut popularity.history, cache_key.folder);
            }
        });
        self.stored_titles.stale.lessons |= begins;
    }

    fn edit_popularity(
        &mut self,
        now: f64,
        cache_key: &CacheKey,
        edit: impl FnOnce(&mut Popularity, &mut Forecast),
    ) {
        self.remember(cache_key);
        self.stored_titles.edit_title(cache_key.name, |title, outlook| {
            edit(&mut title.popularity, &mut outlook.forecast);
        });
        self.stored_titles.appraise_title(now, cache_key.name);
    }

    /// Makes sure that the path has a record.
    pub(super) fn remember(&mut self, cache_key: &CacheKey) {
        if self.stored_titles.title(cache_key.name).is_none() {
            self.prune_history();
            self.stored_titles.set_title(cache_key.name, Some(blank(cache_key)));
        }
    }

    /// Once the index is full of titles, forgets the least viewed quarter of those not stored.
    fn prune_history(&mut self) {
        let (titles, most) = (self.stored_titles.titles(), 2 * self.settings.most_segments);
        if titles.len() >= most {
            let unstored =
                titles.iter().filter(|(_, title)| title.segments.is_empty() && title.pin.is_none());
            let mut unstored: Vec<_> =
                unstored.map(|(&name, title)| (title.popularity.standing(), name)).collect();
            unstored.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            unstored.truncate(titles.len() - most + unstored.len().div_ceil(4));
            unstored.into_iter().for_each(|(_, name)| self.stored_titles.set_title(name, None));
        }
    }
}
