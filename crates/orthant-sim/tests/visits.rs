//! Whole nodes on Internet-like lines.

use orthant_sim::visits::{Options, World, run};
use orthant_sim::{Profile, Progress, Setup};

#[test]
fn every_visit_works_at_the_pace_of_its_lines_and_a_seed_replays_the_run() {
    let setup = Setup {
        nodes: 8,
        seed: 1,
        profile: Profile::Default,
    };
    let options = Options {
        world: vec![World::Even],
        rounds: 1,
    };
    let visits = || run(setup, &options, &mut Progress::default()).unwrap().rows;
    let (rows, again) = std::thread::scope(|scope| {
        let again = scope.spawn(visits);
        (visits(), again.join().unwrap())
    });
    assert_eq!(rows, again);
    let figure = |field| rows[0].number(field);
    assert_eq!(figure("failed"), 0.0);
    // Eight clients move 6 MiB each over seven links, in cells that hold under 1,200 bytes of it.
    assert!(figure("cells") > 8.0 * 7.0 * f64::from(6 << 20) / 1200.0);
    // No link is shorter than 11 ms, and no relay is faster than 5 MB/s.
    assert!(figure("rtt_ms") > 14.0 * 11.0 && figure("get_5m_s") > 1.0);
    assert!(figure("fresh_ms") > 2.0 * figure("rtt_ms"));
}
