//! A small seeded run of the anonymity scenario on the onion route, with each defence on and off.

use orthant_sim::anonymity::{self, Adversary, Options, Route};
use orthant_sim::{Profile, Progress, Setup};

#[test]
fn path_bias_and_pinned_second_hops_hold_an_active_adversary_back() {
    let setup = Setup {
        nodes: 150,
        seed: 1,
        profile: Profile::Default,
    };
    let options = Options {
        hostile: vec![0.1],
        route: vec![Route::Onion],
        adversary: vec![Adversary::Active],
        ..Options::default()
    };
    let row = &anonymity::run(setup, &options, &mut Progress::default())
        .unwrap()
        .rows[0];
    assert!(
        row.number("linked") < row.number("linked_untracked") / 4.0,
        "{row:?}"
    );
    // Greedy guards win only a node whose three guards are all hostile. This seed has one in 135.
    assert!(row.number("linked_greedy") < 0.01, "{row:?}");
    assert!(
        row.number("guard_found_first_day") < 0.55
            && row.number("guard_found_first_day_unpinned") > 0.95,
        "{row:?}"
    );
    assert!(row.number("service_located") < 0.2, "{row:?}");
    assert_eq!(row.number("censor_prefixes"), 8.0);
}
