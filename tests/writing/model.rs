//! Seeded sequences of calls, made on the mount and on a plain directory. Each must have the same
//! outcome in both.

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::Sandbox;
use crate::support::model::{Step, Tree, snapshot};

const STEPS: usize = 2500;

#[test]
fn the_mount_behaves_as_a_plain_directory() {
    let seeds = std::env::var("MODEL_SEEDS").map_or(3, |count| count.parse().unwrap());
    for (seed, ttl) in (1..=seeds).zip(["never", "0s", "50ms"].into_iter().cycle()) {
        let sandbox = Sandbox::new();
        let mount =
            sandbox.cached(&format!("--ttl {ttl} --ram 1MiB --page-size 8KiB --cache-size 16MiB"));
        let mut trees = [mount.point().to_owned(), sandbox.folder("plain")].map(Tree::new);
        let (random, mut history) = (&mut StdRng::seed_from_u64(seed), Vec::new());
        for _ in 0..STEPS {
            let step = Step::draw(random);
            let [ours, theirs] =
                trees.each_mut().map(|tree| tree.take(&step).map_err(|it| it.raw_os_error()));
            history.extend((theirs.is_ok() || ours != theirs).then(|| format!("{step:?}")));
            assert_eq!(
                ours,
                theirs,
                "seed {seed}, after\n{}",
                history[history.len().saturating_sub(12)..].join("\n")
            );
        }
        assert!(history.len() > STEPS / 4, "too few steps did anything");
        assert_eq!(snapshot(&sandbox.origin).unwrap(), snapshot(&trees[1].root).unwrap());
    }
}
