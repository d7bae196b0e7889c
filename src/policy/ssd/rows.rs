//! What the index has to be told, in batches.

use super::records::{FileNumber, Name, Segment, SegmentId, Version};
use super::{Lessons, Pin, Popularity, Ssd};

#[derive(Clone, Debug)]
pub(crate) struct TitleRow {
    pub version: Version,
    pub file: FileNumber,
    pub popularity: Popularity,
    pub pin: Option<Pin>,
}

/// Rows to write. `None` is a row to delete.
#[derive(Debug, Default)]
pub(crate) struct Rows {
    pub titles: Vec<(Name, Option<TitleRow>)>,
    pub segments: Vec<(Name, FileNumber, SegmentId, Option<Segment>)>,
    pub lessons: Option<Box<Lessons>>,
}

impl Rows {
    pub fn len(&self) -> usize {
        self.titles.len() + self.segments.len() + usize::from(self.lessons.is_some())
    }
}

impl Ssd {
    /// Whether contents or popularity have changed since the last batch.
    pub fn has_pressing_rows(&self) -> bool {
        self.stored_titles.stale.pressing
    }

    pub fn has_stale_rows(&self) -> bool {
        !self.stored_titles.stale.titles.is_empty() || !self.stored_titles.stale.segments.is_empty()
    }

    /// Up to `most` rows that are out of date. Titles come first, since a segment's row
    /// means nothing without its title's.
    pub fn take_rows(&mut self, most: usize) -> Rows {
        let stale = &mut self.stored_titles.stale;
        // They change only with a title, and so never wait alone.
        let has_lessons = most > 1 && std::mem::take(&mut stale.lessons);
        let most = most - usize::from(has_lessons);
        let names: Vec<_> = stale.titles.extract_if(|_| true).take(most).collect();
        let segments: Vec<_> =
            stale.segments.extract_if(|_, _| true).take(most - names.len()).collect();
        if stale.titles.is_empty() && stale.segments.is_empty() {
            *stale = Default::default();
        }
        let titles = self.stored_titles.titles();
        let title_row = |name| {
            let row = titles.get(&name).map(|t| TitleRow {
                version: t.version,
                file: t.file,
                popularity: t.popularity.clone(),
                pin: t.pin.as_deref().copied(),
            });
            (name, row)
        };
        let segment_row = |((file, id), name)| {
            let title = titles.get(&name).filter(|title| title.file == file);
            (name, file, id, title.and_then(|title| title.segment(id)).cloned())
        };
        Rows {
            titles: names.into_iter().map(title_row).collect(),
            segments: segments.into_iter().map(segment_row).collect(),
            lessons: has_lessons
                .then(|| self.stored_titles.outlook.forecast.lessons.clone().into()),
        }
    }

    /// For a tier that has no index.
    pub fn discard_rows(&mut self) {
        self.stored_titles.stale = Default::default();
    }

    /// The batch could not be written, so its rows are out of date still.
    pub fn put_back(&mut self, rows: &Rows) {
        let stale = &mut self.stored_titles.stale;
        stale.titles.extend(rows.titles.iter().map(|(name, _)| *name));
        stale.segments.extend(rows.segments.iter().map(|&(name, file, id, _)| ((file, id), name)));
        stale.lessons |= rows.lessons.is_some();
        stale.pressing = true;
    }

    /// The index was lost, and the checksums with it. The history can be written again.
    pub fn index_lost(&mut self) {
        self.evict_everything();
        self.stored_titles.stale.titles = self.stored_titles.titles().keys().copied().collect();
        self.stored_titles.stale.segments.clear();
        self.stored_titles.stale.lessons = true;
        self.stored_titles.stale.pressing = true;
    }
}
