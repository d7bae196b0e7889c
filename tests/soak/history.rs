//! Which file had which name, and when each was rewritten in place. That decides whether an early
//! end of file is one that the file really had. Films go by their seeds.

use std::collections::HashMap;
use std::time::Instant;

use crate::support::Film;

/// A file is emptied, and another film is written into it.
struct Rewrite {
    new: Film,
    /// `None` while it is under way.
    ended: Option<Instant>,
}

#[derive(Default)]
pub struct History {
    /// By the film that was written over.
    rewrites: HashMap<u64, Rewrite>,
    /// The films that each name has had, and until when.
    names: HashMap<String, Vec<(u64, Option<Instant>)>>,
}

fn lasted_until(moment: Instant, ended: Option<Instant>) -> bool {
    ended.is_none_or(|ended| ended >= moment)
}

impl History {
    pub fn set_name(&mut self, name: &str, film: u64) {
        let films = self.names.entry(name.into()).or_default();
        if let Some((_, until)) = films.last_mut() {
            *until = Some(Instant::now());
        }
        films.push((film, None));
    }

    pub fn begin_rewrite(&mut self, old: u64, new: Film) {
        self.rewrites.insert(old, Rewrite { new, ended: None });
    }

    pub fn end_rewrite(&mut self, old: u64) {
        self.rewrites.get_mut(&old).unwrap().ended = Some(Instant::now());
    }

    /// The film that was written over this one.
    pub fn successor(&self, film: u64) -> Option<Film> {
        self.rewrites.get(&film).map(|rewrite| rewrite.new.clone())
    }

    /// Whether the file that held `film` was shorter than `size` at some moment from `since` on.
    pub fn was_shorter(&self, film: u64, size: u64, since: Instant) -> bool {
        let own = self.rewrites.values().find(|it| it.new.seed() == film);
        let next = |it: &&Rewrite| self.rewrites.get(&it.new.seed());
        let later = std::iter::successors(self.rewrites.get(&film), next);
        own.into_iter().chain(later).any(|it| lasted_until(since, it.ended) || it.new.size < size)
    }

    /// Whether a file of this name was empty at some moment from `since` on.
    pub fn was_empty(&self, name: &str, since: Instant) -> bool {
        let mut films = self.names[name].iter().filter(|(_, until)| lasted_until(since, *until));
        films.any(|&(film, _)| self.was_shorter(film, 1, since))
    }
}

#[test]
fn only_the_file_that_is_being_rewritten_may_end_early() {
    let (mut history, [old, other, new]) =
        (History::default(), [9, 9, 5].map(|size| Film::new("", size)));
    history.set_name("a", old.seed());
    history.set_name("b", other.seed());
    history.begin_rewrite(old.seed(), new);
    let during = Instant::now();
    assert_eq!(["a", "b"].map(|name| history.was_empty(name, during)), [true, false]);
    history.end_rewrite(old.seed());
    let after = Instant::now() + std::time::Duration::from_millis(1);
    assert_eq!([during, after].map(|since| history.was_empty("a", since)), [true, false]);
    assert_eq!([5, 6].map(|size| history.was_shorter(old.seed(), size, after)), [false, true]);
    assert!(!history.was_shorter(other.seed(), 9, during));
}
