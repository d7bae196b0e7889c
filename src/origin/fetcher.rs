//! Carries fetches out, by io_uring or by a pool of threads that call `pread`.

use super::Fetch;
use super::uring::Ring;
use crate::policy::dispatch::MOST_IN_FLIGHT;
use crate::threads::Workers;

pub(crate) enum Fetcher {
    Ring(Ring),
    Pread(Workers),
}

impl Fetcher {
    /// io_uring where the kernel and the sandbox allow it, and otherwise the pool.
    pub fn best() -> Self {
        Ring::start().map(Self::Ring).unwrap_or_else(|error| {
            tracing::info!("io_uring is not available ({error}); reading with a thread pool");
            Self::pread()
        })
    }

    fn pread() -> Self {
        Self::Pread(Workers::new("origin-read", 8 * MOST_IN_FLIGHT))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Ring(_) => "io_uring",
            Self::Pread(_) => "pread",
        }
    }

    /// Starts the fetch without waiting for any of it.
    pub fn submit(&self, fetch: Fetch) {
        match self {
            _ if fetch.must_go_in_order() => fetch.run_in_order(),
            Self::Ring(ring) => ring.submit(fetch),
            Self::Pread(workers) => workers.run(move || fetch.run_blocking()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::ops::{Deref, DerefMut};
    use std::sync::{Arc, mpsc};

    use super::*;
    use crate::buffer::Arena;
    use crate::error::Error;
    use crate::origin::file::BLOCK_BYTES;
    use crate::origin::{Held, OriginFile};
    use crate::policy::Frame;

    const PAGE: usize = 8192;

    fn both() -> [Fetcher; 2] {
        [Fetcher::Ring(Ring::start().expect("the tests need io_uring")), Fetcher::pread()]
    }

    #[test]
    fn a_full_load_of_fetches_lands_in_the_right_frames() {
        let content: Vec<u8> = (0..MOST_IN_FLIGHT * PAGE - 100).map(|i| (i % 251) as u8).collect();
        let mut origin = tempfile::tempfile().unwrap();
        origin.write_all(&content).unwrap();
        let found = Held::of(&origin).attributes().unwrap();
        let file = Arc::new(OriginFile::open(&Held::of(&origin)).unwrap());
        for fetcher in both() {
            let arena = Arena::new(MOST_IN_FLIGHT as u32, PAGE).unwrap();
            let (sender, results) = mpsc::channel();
            for (index, expected) in content.chunks(PAGE).enumerate() {
                let (sender, page) = (sender.clone(), arena.fill(Frame(index as u32)));
                let done = move |result| sender.send((index, result)).unwrap();
                let offset = (index * PAGE) as u64;
                let bytes = offset..offset + expected.len() as u64;
                fetcher.submit(Fetch::new(file.clone(), bytes, vec![Box::new(page)], done));
            }
            for (index, result) in results.iter().take(MOST_IN_FLIGHT) {
                let expected = content.chunks(PAGE).nth(index).unwrap();
                assert_eq!(
                    result.map(|it| (it.len, it.stamp)),
                    Ok((expected.len(), Some(found.stamp())))
                );
                assert_eq!(arena.read(Frame(index as u32))[..expected.len()], *expected);
            }
        }
    }

    /// Its bytes lie within it, and so move with it.
    struct Inline([u8; BLOCK_BYTES], mpsc::Sender<Vec<u8>>);

    impl Deref for Inline {
        type Target = [u8];

        fn deref(&self) -> &[u8] {
            &self.0
        }
    }

    impl DerefMut for Inline {
        fn deref_mut(&mut self) -> &mut [u8] {
            &mut self.0
        }
    }

    impl Drop for Inline {
        fn drop(&mut self) {
            self.1.send(self.0.to_vec()).unwrap();
        }
    }

    #[test]
    fn a_buffer_that_holds_its_bytes_inline_is_filled_and_let_go_before_the_end() {
        let mut origin = tempfile::tempfile().unwrap();
        origin.write_all(&[7; BLOCK_BYTES]).unwrap();
        let file = Arc::new(OriginFile::open_buffered(&Held::of(&origin)).unwrap());
        for fetcher in both() {
            let (sender, results) = mpsc::channel();
            for _ in 0..MOST_IN_FLIGHT {
                let (sender, (on_drop, dropped)) = (sender.clone(), mpsc::channel());
                let buffer = Inline([0; BLOCK_BYTES], on_drop);
                let done = move |_| sender.send(dropped.try_recv()).unwrap();
                fetcher.submit(Fetch::new(
                    file.clone(),
                    0..BLOCK_BYTES as u64,
                    vec![Box::new(buffer)],
                    done,
                ));
            }
            for bytes in results.iter().take(MOST_IN_FLIGHT) {
                assert_eq!(bytes, Ok(vec![7; BLOCK_BYTES]));
            }
        }
    }

    #[test]
    fn an_early_end_and_an_error_are_reported() {
        let mut short = tempfile::tempfile().unwrap();
        short.write_all(b"abc").unwrap();
        let folder = std::fs::File::open("/").unwrap();
        for fetcher in both() {
            let fetch = |origin| {
                let file = Arc::new(OriginFile::open_buffered(&Held::of(origin)).unwrap());
                let (sender, result) = mpsc::channel();
                let page = Arena::new(1, PAGE).unwrap().fill(Frame(0));
                fetcher.submit(Fetch::new(file, 0..PAGE as u64, vec![Box::new(page)], move |r| {
                    sender.send(r).unwrap()
                }));
                result.recv().unwrap().map(|fetched| fetched.len)
            };
            assert_eq!(fetch(&short), Ok(3));
            assert_eq!(fetch(&folder), Err(Error::Origin(libc::EISDIR)));
        }
    }
}
