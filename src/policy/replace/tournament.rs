//! Finds the greatest of a changing set of numbers. Each has a seat, so a change needs no search.

/// A binary tree in an array: leaves in its upper half, and each parent the greater child.
/// A node is its score above its seat's number, and zero is an empty seat.
pub(super) struct Tournament {
    nodes: Vec<u128>,
    free: Vec<Seat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seat(u32);

impl Seat {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Default for Tournament {
    fn default() -> Self {
        Self { nodes: vec![0; 2], free: vec![Seat(0)] }
    }
}

impl Tournament {
    pub fn seats(&self) -> usize {
        self.nodes.len() / 2
    }

    pub fn take_seat(&mut self) -> Seat {
        if self.free.is_empty() {
            let had = self.seats();
            let mut nodes = vec![0; 4 * had];
            nodes[2 * had..3 * had].copy_from_slice(&self.nodes[had..]);
            for at in (1..2 * had).rev() {
                nodes[at] = nodes[2 * at].max(nodes[2 * at + 1]);
            }
            self.nodes = nodes;
            self.free.extend((had as u32..2 * had as u32).rev().map(Seat));
        }
        self.free.pop().expect("a free seat")
    }

    pub fn leave(&mut self, seat: Seat) {
        self.set(seat, None);
        self.free.push(seat);
    }

    pub fn set(&mut self, seat: Seat, score: Option<u64>) {
        let mut at = self.seats() + seat.index();
        let mut node = score.map_or(0, |score| (u128::from(score) << 64) + u128::from(seat.0) + 1);
        while at > 0 && self.nodes[at] != node {
            self.nodes[at] = node;
            node = node.max(self.nodes[at ^ 1]);
            at /= 2;
        }
    }

    pub fn winner(&self) -> Option<Seat> {
        (self.nodes[1] as u32).checked_sub(1).map(Seat)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_winner_has_the_greatest_score() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut tournament, mut seated) = (Tournament::default(), Vec::new());
        for _ in 0..5000 {
            if seated.is_empty() || rng.random_bool(0.04) {
                seated.push((tournament.take_seat(), None));
            }
            let which = rng.random_range(0..seated.len());
            if rng.random_bool(0.03) {
                tournament.leave(seated.swap_remove(which).0);
            } else {
                seated[which].1 = rng.random_bool(0.8).then(|| rng.random_range(0..100));
                tournament.set(seated[which].0, seated[which].1);
            }
            let won = seated.iter().find(|(seat, _)| Some(*seat) == tournament.winner());
            assert_eq!(won.and_then(|won| won.1), seated.iter().filter_map(|it| it.1).max());
        }
    }
}
