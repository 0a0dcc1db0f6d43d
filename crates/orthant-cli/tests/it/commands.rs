//! The commands that need no network of their own making.

use serde_json::Value;

use crate::harness::Lab;

#[test]
fn the_demo_shows_that_no_relay_of_a_circuit_sees_both_ends() {
    let lab = Lab::new();
    let demo: Value = serde_json::from_slice(&lab.command("demo --nodes 8 --json").ok()).unwrap();
    assert_eq!(
        (&demo["ok"], &demo["nodes"], &demo["route"]),
        (&true.into(), &8.into(), &"onion".into())
    );
    assert!(demo["elapsed_ms"].is_u64());

    let relays = demo["relays"].as_array().unwrap();
    assert!(relays.len() >= 3, "{demo}");
    assert_eq!(relays[0]["sees_sender"], true);
    assert!(
        relays
            .iter()
            .all(|relay| relay["sees_sender"] == false || relay["sees_target"] == false),
        "{demo}"
    );
    assert_eq!(lab.files("."), []);
}

#[test]
fn the_demo_shows_that_the_first_relay_of_an_open_route_sees_both() {
    let demo: Value = serde_json::from_slice(
        &Lab::new()
            .command("demo --nodes 4 --route open --json")
            .ok(),
    )
    .unwrap();
    assert_eq!(
        (
            &demo["relays"][0]["sees_sender"],
            &demo["relays"][0]["sees_target"]
        ),
        (&true.into(), &true.into())
    );
}

#[test]
fn version_defaults_and_completions_are_printed() {
    let lab = Lab::new();
    assert_eq!(
        lab.command("--version").text(),
        concat!("orthant ", env!("CARGO_PKG_VERSION"))
    );
    assert_eq!(
        orthant::Config::parse(&lab.command("config").ok()).unwrap(),
        orthant::Config::default()
    );
    for shell in ["bash", "fish", "zsh", "powershell"] {
        assert!(
            lab.command(&format!("completions {shell}"))
                .text()
                .contains("keygen")
        );
    }
}

#[test]
fn status_comes_from_the_running_node_and_only_with_its_token() {
    use std::io::Write;

    let lab = Lab::new();
    let mut relays = lab.relays(2);
    let status = lab.status("relay1");
    assert_eq!(
        (&status["ready"], &status["peers"]),
        (&true.into(), &1.into()),
        "{status}"
    );
    assert!(status["bytes_in"].as_u64() > Some(0) && status["bytes_out"].as_u64() > Some(0));
    assert!(status["circuits"].is_u64() && status["dropped"].is_u64());
    assert!(
        lab.command("status --state relay1")
            .text()
            .starts_with("ready ")
    );

    let directions: Value = serde_json::from_str(&lab.read("relay1/status.json")).unwrap();
    let mut stranger = crate::harness::net::connect(directions["address"].as_str().unwrap());
    stranger.write_all(&[b'0'; 32]).unwrap();
    assert_eq!(crate::harness::net::read_to_end(&mut stranger).0, b"");

    relays[1].kill();
    lab.command("status --state relay1")
        .fails(1, "no node is running");
    lab.command("status --state nowhere").fails(2, "nowhere");
}
