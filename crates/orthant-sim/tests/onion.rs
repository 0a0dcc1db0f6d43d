//! A small seeded run of the anonymity scenario on the onion route, with each defence on and off.

use orthant_sim::anonymity::{self, Adversary, Options, Route};
use orthant_sim::{Profile, Progress, Setup};

#[test]
fn an_active_adversary_links_more_than_a_passive_one() {
    let setup = Setup {
        nodes: 150,
        seed: 1,
        profile: Profile::Default,
    };
    let options = Options {
        hostile: vec![0.2],
        route: vec![Route::Onion],
        adversary: vec![Adversary::Passive, Adversary::Active],
        tactic: vec![anonymity::Tactic::Mix],
        victims: 20,
        ..Options::default()
    };
    let report = anonymity::run(setup, &options, &mut Progress::default()).unwrap();
    assert!(report.rows[0].number("linked") < report.rows[1].number("linked"));
}
