//! A title's history as the index stores it. See docs/formats.md.

use super::index::sane;
use crate::policy::ssd::{EPOCHS_A_WEEK, Epoch, HALF_LIVES, History, Name, epoch_at};

/// With more, titles that are all watched round the clock could outgrow the index's share.
const MOST_EPOCHS: usize = 12;

/// Nothing for a title that was never viewed.
pub(super) fn encode(history: &History) -> Option<Vec<u8>> {
    let mut blob = history.at.to_le_bytes().to_vec();
    blob.extend(history.folder.0.to_le_bytes());
    blob.extend(history.counts.into_iter().flat_map(f32::to_le_bytes));
    for epoch in &history.epochs[history.epochs.len().saturating_sub(MOST_EPOCHS)..] {
        blob.push(epoch_at(history.at).saturating_sub(epoch.number) as u8);
        blob.extend((epoch.viewings.min(u16::MAX.into()) as u16).to_le_bytes());
    }
    history.counts.iter().any(|&count| count > 0.0).then_some(blob)
}

pub(super) fn decode(blob: &[u8], now: f64) -> Option<History> {
    let (at, rest) = blob.split_first_chunk()?;
    let (folder, rest) = rest.split_first_chunk()?;
    let (counts, epochs) = rest.split_at_checked(4 * HALF_LIVES.len())?;
    let at = sane(f64::from_le_bytes(*at), now);
    let count = |k: usize| sane(f32::from_le_bytes(counts.as_chunks().0[k]).into(), 1e9) as f32;
    let epoch = |&[age, low, high]: &[u8; 3]| {
        let number = epoch_at(at).checked_sub(age.into())?;
        let viewings = u16::from_le_bytes([low, high]).into();
        (number + EPOCHS_A_WEEK >= epoch_at(now)).then_some(Epoch { number, viewings })
    };
    let epochs = epochs.as_chunks().0.iter().take(EPOCHS_A_WEEK as usize + 1).filter_map(epoch);
    let (counts, folder) = (std::array::from_fn(count), Name(u64::from_le_bytes(*folder)));
    Some(History { counts, at, folder, epochs: epochs.collect() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_history() {
        let (now, epochs) = (1e6, [40, 45].map(|number| Epoch { number, viewings: 3 }).into());
        let sample = encode(&History { epochs, ..History::undated(2.0, now) }).unwrap();
        crate::fuzz::fuzz(&[&sample], |input| {
            let Some(history) = decode(input, now) else { return };
            assert!(
                (0.0..=now).contains(&history.at)
                    && history.counts.iter().all(|it| (0.0..=1e9).contains(it))
            );
            assert!(encode(&history).is_none_or(|blob| decode(&blob, now).is_some()));
        });
    }
}
