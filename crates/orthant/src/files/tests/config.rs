use std::time::Duration;

use super::{CONFIG, assert_refused};
use crate::{Config, ErrorKind, NextHop, Route, Traffic};

#[test]
fn a_program_can_set_all_that_a_version_1_file_sets() {
    let by_hand = Config::default()
        .with_route(Route::Anonymous)
        .with_timeout(Duration::from_millis(2500))
        .with_reply_limit(1000)
        .with_circuit_length(2)
        .with_bandwidth(102_400)
        .with_next_hop(NextHop::Thesis)
        .with_advertise(
            ["192.0.2.1:7100", "[2001:db8::1]:7100"].map(|address| address.parse().unwrap()),
        )
        .with_storage_quota(0)
        .with_anonymous_replication(true)
        .with_refuse_registered_routes(true)
        .with_refuse_anonymous_routes(true)
        .with_ignore_exact_matches(true)
        .with_force_secure_tables(true)
        .with_skipping_mean(1.5)
        .with_skipping_deviation(2.0)
        .with_skipping_absolute(false)
        .with_skipping_max(7)
        .with_skipping_include_exact(true)
        .with_total_limit(Traffic::All, 2000)
        .with_peer_limit(Traffic::All, 500)
        .with_peer_limit(Traffic::Store, 50)
        .with_private(false)
        .with_closed(true)
        .with_puzzle_bits(4);
    assert_eq!(CONFIG.parse::<Config>().unwrap(), by_hand);
    assert_eq!("".parse::<Config>().unwrap(), Config::default());
}

#[test]
fn limits_reach_the_overlay() {
    let mut limits = CONFIG.parse::<Config>().unwrap().limits();
    assert_eq!((limits.overall.total, limits.overall.per_peer), (2000, 500));
    assert_eq!(
        limits
            .class_mut(orthant_overlay::MessageClass::Store)
            .per_peer,
        50
    );
}

#[test]
fn deep_nesting_is_refused_without_overflowing_the_stack() {
    for file in [
        format!("{}a = 1", "a.".repeat(100_000)),
        format!("a = {}", "{a = ".repeat(100_000)),
    ] {
        assert_refused(file.parse::<Config>(), &["config file"]);
    }
}

#[test]
fn a_misspelt_or_misplaced_key_gets_its_line_and_the_nearest_name() {
    for (file, line, hint) in [
        ("\ntimout_seconds = 5", "line 2", "`timeout_seconds`?"),
        ("timeout = 5", "line 1", "`timeout_seconds`?"),
        ("Route = 'open'", "line 1", "`route`?"),
        ("verison = 1", "line 1", "`version`?"),
        (
            "[relay]\n\nadvertize = []",
            "line 3",
            "`advertise` under [relay]",
        ),
        (
            "[rely]\nadvertise = []",
            "line 2",
            "`advertise` under [relay]",
        ),
        ("[limit]", "line 1", "[limits."),
        (
            "[limits.per_peer]\nstor = 99",
            "line 2",
            "`store` under [limits.per_peer]",
        ),
        ("closed = true", "line 1", "`closed` under [founding]"),
        (
            "[limits]\nroute = 'open'",
            "line 2",
            "`route`, above the first section",
        ),
        ("\"\\u001b[2J\" = 1", "line 1", "\\u{1b}"),
    ] {
        assert_refused(file.parse::<Config>(), &[line, hint]);
    }
}

#[test]
fn a_bad_value_gets_its_line_and_its_rule() {
    for (file, rule) in [
        ("version = 2\nnovelty = 1", "reads version 1"),
        ("route = 'fast'", "\"onion\""),
        ("route = ", "not valid TOML"),
        ("timeout_seconds = 0", "from 0.001 to 86400"),
        ("timeout_seconds = nan", "from 0.001 to 86400"),
        ("timeout_seconds = '5s'", "number"),
        ("circuit_length = 0", "from 1 to 3"),
        ("circuit_length = 4", "from 1 to 3"),
        ("reply_limit_bytes = -1", "not negative"),
        ("bandwidth_bytes_per_second = 0", "at least 10000"),
        ("bandwidth_bytes_per_second = '1 MB'", "\"unlimited\""),
        ("power = 'off'", "\"normal\" or \"low\""),
        ("limits.total.all = 9", "from 10 to"),
        ("founding.puzzle_bits = 264", "from 0 to 24"),
        ("founding.closed = 'true'", "true or false"),
        ("relay.advertise = '192.0.2.1:1'", "list"),
        ("relay.advertise = ['relay.example:1']", "not resolved"),
        ("relay.advertise = ['0.0.0.0:1']", "0.0.0.0"),
        (
            "relay.advertise = ['192.0.2.1:1', '192.0.2.2:1']",
            "one IPv4 and one IPv6",
        ),
    ] {
        assert_refused(
            format!("# first\n{file}").parse::<Config>(),
            &["line 2", rule],
        );
    }
}

#[test]
fn a_programs_settings_meet_the_same_ranges() {
    let error = Config::default()
        .with_circuit_length(0)
        .check()
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(
        error
            .to_string()
            .contains("`circuit_length` must be from 1 to 3")
    );
}
