//! Checks the geometry, the slots and the reference's next-hop rule against recorded outputs of
//! HyCube 1.0.5, Artur Olszak's own implementation. `HYCUBE_VECTORS` names their folder.

use std::path::PathBuf;

use orthant_routing::{
    Env, HopOptions, Id, Profile, RouteState, RoutingConfig, Slot, Table, Tables,
};
use serde_json::{Value, json};

fn lines(file: &str, expected: usize) -> impl Iterator<Item = (usize, Value)> {
    let folder = std::env::var_os("HYCUBE_VECTORS")
        .expect("HYCUBE_VECTORS must name the folder of the vectors");
    let path = PathBuf::from(folder).join(file);
    let text = std::fs::read_to_string(&path)
        .unwrap_or_else(|cause| panic!("cannot read {}: {cause}", path.display()));
    let lines: Vec<Value> = text
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(lines.len() >= expected, "{file} is cut short");
    (1..).zip(lines)
}

fn id(hex: &Value) -> Id {
    Id::from_u128(u128::from_str_radix(hex.as_str().unwrap(), 16).unwrap())
}

fn hex(id: &Id) -> String {
    format!("{:032x}", id.to_u128())
}

fn is_close(ours: f64, theirs: &Value) -> bool {
    let theirs = theirs.as_f64().unwrap();
    (ours - theirs).abs() <= 1e-12 * theirs
}

#[test]
#[ignore = "needs HYCUBE_VECTORS"]
fn geometry() {
    for (number, line) in lines("geometry.jsonl", 600) {
        let [a, b, s] = ["a", "b", "s"].map(|name| id(&line[name]));
        let axis = a.offset_to(&b).map(i32::unsigned_abs);
        let ours = json!({
            "a_coords": a.coordinates(),
            "b_coords": b.coordinates(),
            "s_coords": s.coordinates(),
            "prefix": a.shared_prefix(&b),
            "axis": axis,
            "dist_sq": axis.iter().map(|&length| u128::from(length).pow(2)).sum::<u128>().to_string(),
            "orthant": a.orthant_of(&b),
        });
        for (field, value) in ours.as_object().unwrap() {
            assert_eq!(*value, line[field], "{field} on line {number}");
        }
        assert!(
            is_close(a.distance(&b), &line["dist"]),
            "dist on line {number}"
        );
        assert!(
            is_close(a.steinhaus_distance(&b, &s), &line["steinhaus"]),
            "steinhaus on line {number}"
        );
    }
}

fn describe(own: &Id, slot: Option<Slot>) -> Value {
    match slot {
        None => Value::Null,
        Some(Slot::Primary { level, digit }) => json!({ "level": level, "digit": digit }),
        Some(slot @ Slot::Secondary { level, dimension }) => {
            let direction = own.offset_to(&slot.anchor(own))[usize::from(dimension)].signum();
            json!({ "level": level, "dim": dimension, "dir": direction })
        }
    }
}

#[test]
#[ignore = "needs HYCUBE_VECTORS"]
fn slots() {
    for (number, line) in lines("slots.jsonl", 800) {
        let (own, other) = (id(&line["own"]), id(&line["other"]));
        assert_eq!(
            describe(&own, Slot::primary(&own, &other)),
            line["plain_primary"],
            "line {number}"
        );
        // The reference leaves an orphan with no slot. Here it gets its plain primary one.
        let field = match (line["secondary"].is_null(), line["orphan"] == true) {
            (false, _) => "secondary",
            (true, false) => "primary",
            (true, true) => "plain_primary",
        };
        assert_eq!(
            describe(&own, Slot::of(&own, &other)),
            line[field],
            "line {number}"
        );
    }
}

fn state(state: &Value) -> RouteState {
    RouteState {
        point: id(&state["point"]),
        heuristic: state["heuristic"] == true,
        steinhaus: state["steinhaus"] == true,
    }
}

#[test]
#[ignore = "needs HYCUBE_VECTORS"]
fn next_hop() {
    let mut env = Env::seeded(0);
    for (number, line) in lines("next-hop.jsonl", 400) {
        let mut tables = Tables::new(
            &mut env,
            id(&line["own"]),
            RoutingConfig::for_profile(Profile::Thesis),
        );
        for (list, table) in [
            ("primary", Table::Regular),
            ("secondary", Table::Regular),
            ("neighbours", Table::Neighbourhood),
        ] {
            for peer in line[list].as_array().unwrap().iter().map(id) {
                tables.place(peer, peer, table);
            }
        }
        let mut header = state(&line["before"]);
        let hop = tables.next_hop(
            &mut env,
            &id(&line["recipient"]),
            &mut header,
            &HopOptions::default(),
        );
        assert_eq!(
            json!(hop.map(hex)),
            line["next_hop"],
            "hop on line {number}"
        );
        assert_eq!(header, state(&line["after"]), "state on line {number}");
    }
}
