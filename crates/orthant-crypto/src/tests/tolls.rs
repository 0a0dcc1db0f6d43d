use std::time::Duration;

use orthant_routing::Env;
use orthant_wire::{Price, Proof};
use rand::RngExt;

use crate::{NetworkParams, Puzzle, Toll};

const COST: Duration = Duration::from_millis(10);
const SECOND: Duration = Duration::from_secs(1);

fn toll(unit: u64) -> Toll {
    Toll::new(
        &NetworkParams::new([1; 32], 0, true, None).with_work_unit(unit),
        SECOND,
    )
}

fn solve(env: &mut Env, price: &Price, subject: &[u8]) -> Proof {
    Puzzle::new(price, subject)
        .search(env.rng.random(), u64::MAX)
        .unwrap()
}

#[test]
fn nothing_is_asked_below_the_rate_or_after_the_load() {
    let (env, mut toll) = (&mut Env::seeded(1), toll(100));
    for _ in 0..1000 {
        env.advance_to(env.now + COST);
        assert!(toll.take_free(env.now, COST));
    }
    assert_eq!(
        (0..1000).filter(|_| toll.take_free(env.now, COST)).count(),
        99
    );
    assert!(toll.take_free(env.now + COST, COST));
}

#[test]
fn a_proof_is_good_once_for_one_request_at_one_toll_and_for_a_minute() {
    let (env, mut toll, mut other) = (&mut Env::seeded(2), toll(1 << 20), toll(1 << 20));
    let (price, _) = (toll.quote(env, COST), other.quote(env, COST));
    let [proof, slow, late] = [(); 3].map(|()| solve(env, &price, b"mine"));
    assert!(!other.redeem(env.now, COST, b"mine", proof));
    assert!(!toll.redeem(env.now, COST, b"yours", proof));
    assert!(toll.redeem(env.now, COST, b"mine", proof));
    for again in [proof, Proof(proof.0 | 1 << 60)] {
        assert!(!toll.redeem(env.now, COST, b"mine", again));
    }
    assert!(toll.redeem(env.now + 59 * SECOND, COST, b"mine", slow));
    assert!(!toll.redeem(env.now + 60 * SECOND, COST, b"mine", late));
}

#[test]
fn the_price_follows_a_flood_to_where_the_rate_is_kept_and_more_effort_passes() {
    for attempts_a_turn in [50, 800] {
        let (env, mut toll, mut passed) = (&mut Env::seeded(3), toll(1000), 0);
        for turn in 0..2000 {
            env.advance_to(env.now + COST);
            let price = toll.quote(env, COST);
            let (mut next, puzzle) = (turn << 20, Puzzle::new(&price, b"flood"));
            let end = next + attempts_a_turn;
            while let Some(proof) = puzzle.search(next, end - next) {
                passed += u64::from(toll.redeem(env.now, COST, b"flood", proof) && turn >= 1000);
                next = proof.0 + 1;
            }
        }
        let price = toll.quote(env, COST);
        assert!((900..1100).contains(&passed), "{passed}");
        assert!((attempts_a_turn * 2 / 3..attempts_a_turn * 3 / 2).contains(&price.effort));
        let mut passes = |effort| {
            let proofs = [(); 20].map(|()| solve(env, &Price { effort, ..price }, b"honest"));
            proofs
                .into_iter()
                .filter(|&it| toll.redeem(env.now, COST, b"honest", it))
                .count()
        };
        assert!(passes(price.effort / 30) < 5 && passes(price.effort) == 20);
    }
}
