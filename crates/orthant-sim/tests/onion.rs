//! A small seeded run of the anonymity scenario on the onion route.

use orthant_sim::anonymity::{self, Adversary, Options, Route, Tactic};
use orthant_sim::{Profile, Progress, Setup};

#[test]
fn without_a_tactic_each_field_is_the_worst_of_all() {
    let setup = Setup {
        nodes: 100,
        seed: 1,
        profile: Profile::Default,
    };
    let rows = |tactic| {
        let options = Options {
            hostile: vec![0.2],
            route: vec![Route::Onion],
            adversary: vec![Adversary::Active],
            tactic,
            victims: 8,
            ..Options::default()
        };
        anonymity::run(setup, &options, &mut Progress::default())
            .unwrap()
            .rows
    };
    let (worst, each) = (rows(Vec::new()), rows(vec![Tactic::Kill, Tactic::Mix]));
    assert_eq!((worst.len(), each.len()), (1, 2));
    for field in [
        "linked",
        "linked_first_request",
        "linked_first_visit",
        "linked_greedy",
        "linked_untracked",
        "guard_found",
        "guard_found_first_day_unpinned",
        "client_guard_found",
        "service_located_year",
        "censor_prefixes",
    ] {
        assert!(
            each.iter()
                .all(|row| row.number(field) <= worst[0].number(field)),
            "{field}"
        );
    }
    assert!(worst[0].number("censored") < 0.01);
}
