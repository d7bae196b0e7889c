//! What every kind of server is asked for, and how a long list is fetched.

use super::client::{Failure, Result};
use super::foreign_path::ForeignPath;

const PAGE_ITEMS: usize = 50;
const MOST_PAGES: usize = 8;
/// Of one list. Nobody is about to play what comes later.
pub const MOST_ITEMS: usize = 200;
/// So many of a library's titles are asked for, to work out where it is.
pub const SAMPLES: usize = 16;

/// One of the server's libraries, such as "Films".
pub struct Library {
    pub id: String,
    pub roots: Vec<ForeignPath>,
    /// Plex's word for what it holds.
    pub content: String,
}

impl Library {
    pub fn new(
        id: String,
        roots: impl IntoIterator<Item = String>,
        content: String,
    ) -> Option<Self> {
        let roots = roots.into_iter().filter_map(|root| ForeignPath::parse(&root)).collect();
        is_id(&id).then_some(Self { id, roots, content })
    }

    pub fn holds(&self, path: &ForeignPath) -> bool {
        self.roots.iter().any(|root| path.beneath(root).is_some())
    }
}

/// Whether it can stand in a URL as it is.
pub fn is_id(id: &str) -> bool {
    !id.is_empty() && id.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
}

#[derive(Clone, Debug, PartialEq)]
pub struct Title {
    pub path: ForeignPath,
    /// From 0 to 1.
    pub played: f64,
}

impl Title {
    /// The two times are in any one unit.
    pub fn new(path: &str, position: f64, length: f64) -> Option<Self> {
        let played = if length > 0.0 { (position / length).clamp(0.0, 1.0) } else { 0.0 };
        Some(Self { path: ForeignPath::parse(path)?, played })
    }
}

pub struct Expected {
    /// The likeliest first.
    pub titles: Vec<Title>,
    /// Why some users' titles are missing.
    pub failure: Option<Failure>,
}

/// Up to `most` items. `page` is given a start and a count, and returns items and the list's length.
pub fn paged<T>(
    most: usize,
    mut page: impl FnMut(&str, &str) -> Result<(Vec<T>, Option<usize>)>,
) -> Result<Vec<T>> {
    let (mut all, count) = (Vec::new(), most.min(PAGE_ITEMS));
    for _ in 0..MOST_PAGES {
        let (items, total) = page(&all.len().to_string(), &count.to_string())?;
        let came = items.len();
        all.extend(items);
        let is_last = came == 0 || total.map_or(came != count, |total| all.len() >= total);
        if is_last || all.len() >= most {
            break;
        }
    }
    all.truncate(most);
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paging_ends_whatever_the_server_says() {
        // The items in each page, the stated total, and the requests and items that follow.
        for (each, total, outcome) in [
            (0, Some(900), (1, 0)),
            (1, Some(900), (MOST_PAGES, MOST_PAGES)),
            (20, Some(40), (2, 40)),
            (20, None, (1, 20)),
            (50, None, (4, MOST_ITEMS)),
            (900, None, (1, MOST_ITEMS)),
        ] {
            let mut requests = 0;
            let all = paged(MOST_ITEMS, |_, _| {
                requests += 1;
                Ok((vec![(); each], total))
            });
            assert_eq!((requests, all.unwrap().len()), outcome);
        }
    }
}
