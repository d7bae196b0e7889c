//! Placements against exhaustive search, and the papers' own examples.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

fn problem(objects: &[(u64, f64)], sites: &[(u64, f64)]) -> Problem {
    Problem {
        objects: objects.iter().map(|&(size, demand)| Object { size, demand }).collect(),
        sites: sites.iter().map(|&(space, bandwidth)| Site { space, bandwidth }).collect(),
    }
}

fn placement(sites: &[&[usize]]) -> Placement {
    Placement(sites.iter().map(|objects| objects.iter().copied().collect()).collect())
}

fn random_problem(random: &mut Xoshiro256PlusPlus, [objects, sites, size]: [u64; 3]) -> Problem {
    let object = |_| (random.random_range(1..=size), random.random_range(0.0..3.0f64).powi(2));
    let objects = Vec::from_iter((0..objects).map(object));
    let most = (objects.len() as u64 * size / sites).max(2);
    let site = |_| (random.random_range(1..=most), random.random_range(2.0..10.0));
    problem(&objects, &Vec::from_iter((0..sites).map(site)))
}

fn fits(problem: &Problem, placement: &Placement) -> bool {
    placement.0.iter().zip(&problem.sites).all(|(it, site)| problem.size_of(it) <= site.space)
}

/// Over every placement, the least cut of its flow from objects to sites.
fn optimum(problem: &Problem) -> f64 {
    let (objects, sites) = (problem.objects.len(), problem.sites.len());
    let value = |code: usize| {
        let holders = |object: usize| code >> (object * sites) & ((1 << sites) - 1);
        let used = |site: usize| {
            let held = (0..objects).filter(|&it| holders(it) >> site & 1 == 1);
            held.map(|it| problem.objects[it].size).sum::<u64>()
        };
        let cut = |full: usize| {
            let sites = (0..sites).filter(|site| full >> site & 1 == 1);
            let others = (0..objects).filter(|&it| holders(it) & !full != 0);
            let demands = others.map(|it| problem.objects[it].demand);
            sites.map(|it| problem.sites[it].bandwidth).chain(demands).sum::<f64>()
        };
        let fits = (0..sites).all(|site| used(site) <= problem.sites[site].space);
        fits.then(|| (0..1 << sites).map(cut).fold(f64::INFINITY, f64::min))
    };
    (0..1 << (objects * sites)).filter_map(value).fold(0.0, f64::max)
}

#[test]
fn dff_is_close_to_the_exact_optimum_and_the_bound_is_above_it() {
    let (mut random, mut sums) = (Xoshiro256PlusPlus::seed_from_u64(1), [0.0; 3]);
    for shape in [[7, 2, 1], [5, 3, 1], [7, 2, 2]].repeat(20) {
        let problem = random_problem(&mut random, shape);
        let best = optimum(&problem);
        assert!(best <= problem.upper_bound() + 1e-9, "{problem:?}");
        for (sum, it) in sums.iter_mut().zip([problem.dff(), problem.sff(), problem.sop()]) {
            assert!(fits(&problem, &it) && problem.served(&it) <= best + 1e-9, "{problem:?}");
            *sum += problem.served(&it) / best / 60.0;
        }
    }
    assert!(sums[0] >= 0.97 && sums[0] > sums[1] && sums[1] > sums[2], "{sums:?}");
}

#[test]
fn an_object_that_no_site_can_serve_alone_gets_replicas() {
    let problem = problem(&[(1, 25.0), (1, 1.0)], &[(2, 10.0); 3]);
    let placed = problem.reconfigured(&placement(&[&[0, 1], &[], &[]]), TOLERANCE);
    assert_eq!((problem.holders(&placed)[0].len(), problem.served(&placed)), (3, 26.0));
    assert_eq!(problem.served(&problem.sop()), 10.0);
}

#[test]
fn matching_solves_figure_3_and_keeps_to_space_and_bandwidth() {
    let (current, wanted) = (placement(&[&[0, 1, 2], &[3, 4]]), placement(&[&[0, 4], &[0, 1, 2]]));
    let copies = |sites: &[(u64, f64)]| {
        let problem = problem(&[(1, 1.0); 5], sites);
        problem.copies(&current, &problem.matched(&current, &wanted))
    };
    assert_eq!(copies(&[(3, 9.0), (3, 9.0)]), 1);
    assert_eq!(copies(&[(2, 9.0), (3, 9.0)]), 4);
    assert_eq!(copies(&[(3, 1.5), (3, 9.0)]), 4);
}

#[test]
fn reconfiguration_fits_meets_its_target_and_never_copies_more_than_matching() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    for _ in 0..300 {
        let shape = [random.random_range(1..30), random.random_range(1..6), 4];
        let mut problem = random_problem(&mut random, shape);
        let current = problem.dff();
        for object in problem.objects.iter_mut() {
            object.demand *= [0.0, 0.2, 1.0, 5.0][random.random_range(0..4)];
        }
        let (fresh, next) = (problem.dff(), problem.reconfigured(&current, TOLERANCE));
        let matched = problem.matched(&current, &fresh);
        assert!(fits(&problem, &next) && fits(&problem, &matched), "{problem:?}");
        assert!(problem.served(&next) >= 0.9 * problem.served(&fresh), "{problem:?}");
        assert!([&next, &matched, &fresh].map(|it| problem.copies(&current, it)).is_sorted());
    }
}

#[test]
fn multicast_follows_the_papers_example() {
    let problem = problem(&[(6, 1.0), (4, 1.0), (4, 1.0)], &[(10, 9.0); 2]);
    let penalties =
        [[5.0, 6.0, 3.0], [6.0, 8.0, 5.0]].map(|it| it.into_iter().enumerate().collect());
    let plan = problem.multicast(&placement(&[&[0, 1], &[0, 2]]), &penalties);
    assert_eq!(plan, [[1, 0], [1, 0]]);
}

#[test]
fn spa_gives_every_title_a_home_before_it_repeats_a_favourite() {
    let problem = problem(&[(1, 9.0), (1, 5.0), (1, 1.0)], &[(2, 100.0); 2]);
    let penalties = [[9.0, 5.0, 1.0]; 2].map(|it| it.into_iter().enumerate().collect());
    let mut titles = problem.spa(&placement(&[&[0, 1], &[0, 1]]), &penalties).concat();
    titles.sort_unstable();
    assert!(titles == [0, 0, 1, 2] || titles == [0, 1, 1, 2], "{titles:?}");
}
