//! Small seeded runs of the scenarios with hostile relays. The thesis profile shows that the adversary has teeth.

use orthant_sim::{Profile, Progress, Row, Setup, anonymity, droppers, eclipse};

fn both(run: impl Fn(Setup) -> Vec<Row>) -> [Vec<Row>; 2] {
    [Profile::Default, Profile::Thesis].map(|profile| {
        run(Setup {
            nodes: 200,
            seed: 1,
            profile,
        })
    })
}

#[test]
fn flooders_get_only_their_share_of_secure_slots_and_views() {
    let options = eclipse::Options {
        hostile: vec![0.2],
        repeats: 20,
    };
    let [default, thesis] = both(|setup| {
        eclipse::run(setup, &options, &mut Progress::default())
            .unwrap()
            .rows
    });
    assert!(
        default[0].number("secure") < 0.25 && default[0].number("view") < 0.25,
        "{default:?}"
    );
    assert!(thesis[0].number("secure") > 0.5, "{thesis:?}");
    assert!(
        default[0].number("found_wary") >= default[0].number("found").max(0.98),
        "{default:?}"
    );
}

#[test]
fn retries_get_past_droppers() {
    let options = droppers::Options {
        hostile: vec![0.2],
        tries: vec![1, 4, 8],
        routes: 500,
    };
    let rows = droppers::run(
        Setup {
            nodes: 200,
            seed: 1,
            profile: Profile::Default,
        },
        &options,
        &mut Progress::default(),
    )
    .unwrap()
    .rows;
    let delivered: Vec<f64> = rows.iter().map(|row| row.number("delivered")).collect();
    assert!(
        delivered[0] < 0.9 && delivered[1] >= 0.92 && delivered[2] >= 0.98,
        "{delivered:?}"
    );
}

#[test]
fn the_walk_keeps_most_senders_unnamed_however_often_they_send() {
    let options = anonymity::Options {
        hostile: vec![0.1],
        route: vec![anonymity::Route::Anonymous],
        adversary: anonymity::Adversary::ALL.to_vec(),
        requests: 2000,
        ..anonymity::Options::default()
    };
    let [default, thesis] = both(|setup| {
        anonymity::run(setup, &options, &mut Progress::default())
            .unwrap()
            .rows
    });
    assert!(
        default
            .iter()
            .all(|row| row.number("sender_named") <= 0.35 && row.number("named_after_100") <= 0.35),
        "{default:?}"
    );
    assert!(
        thesis[0].number("sender_named") > 0.6 && thesis[0].number("named_after_100") > 0.9,
        "{thesis:?}"
    );
}
