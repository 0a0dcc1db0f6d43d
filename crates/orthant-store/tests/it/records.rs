//! Puts and gets among honest relays.

use orthant_overlay::Privacy;
use orthant_store::{
    Author, MAX_KEY_ENTRIES, MAX_LIFETIME, MAX_VALUE, Operation, Outcome, OwnedAddress, Reach,
    Routing, StoreError, canonical,
};
use orthant_wire::store::{Attribute, Query};
use orthant_wire::{Codec, Peer, TunnelId};
use rand::RngExt;

use crate::net::{DAY, LATENCY, Net, manual, put, seconds};

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

fn attribute(name: &str, value: &str) -> Attribute {
    let (name, value) = (name.to_owned(), value.to_owned());
    Attribute { name, value }
}

#[test]
fn every_size_comes_back_from_networks_of_every_size_on_both_routes() {
    for relays in [1, 2, 3, 12] {
        let mut net = Net::new(relays);
        for privacy in [Privacy::Open, Privacy::Anonymous] {
            net.privacy = privacy;
            for len in [0, 1, 860, 870, 1016, 1017, 17_000, MAX_VALUE] {
                let (owner, value) = (net.identity(), pattern(len));
                let entry = net.entry(&Author::owned(&owner, b""), &value, 1);
                let Ok(Outcome::Stored { holders }) = net.put(&entry) else {
                    panic!("{len} bytes were not stored on {relays} relays");
                };
                assert!(holders > relays.min(8) / 2);
                let address = OwnedAddress::new(&owner.public(), b"").unwrap();
                for reader in [0, net.client()] {
                    let found = net.get_from(reader, &address.query(), Reach::Quorum);
                    assert_eq!(address.open(&found.unwrap()[0]).unwrap(), value);
                }
            }
        }
    }
}

#[test]
fn a_small_record_takes_one_round_trip_even_with_two_holders_dead() {
    let mut net = Net::with(12, manual());
    let author = net.author("quick");
    assert_eq!(
        net.timed(|net| net.get(&author.query())),
        (Err(StoreError::NotFound), 2 * LATENCY)
    );
    for relay in &net.nearest(&author.query().location)[..2] {
        net.wire.set_down(*relay, true);
    }
    let entry = net.entry(&author, b"value", 1);
    assert_eq!(net.timed(|net| net.put(&entry).unwrap()).1, 2 * LATENCY);
    let found = net.timed(|net| net.get(&author.query()));
    assert_eq!(found, (Ok(vec![entry]), 2 * LATENCY));
}

#[test]
fn with_half_the_relays_dead_a_record_is_found_and_a_missing_one_is_not() {
    let mut net = Net::new(24);
    let authors: Vec<Author> = (0..20).map(|i| net.author(&i.to_string())).collect();
    let entries: Vec<_> = authors.iter().map(|it| net.entry(it, b"v", 1)).collect();
    entries
        .iter()
        .for_each(|entry| drop(net.put(entry).unwrap()));
    (12..24).for_each(|relay| net.wire.set_down(relay, true));
    for (author, entry) in authors.iter().zip(entries) {
        assert_eq!(net.get(&author.query()), Ok(vec![entry]));
    }
    let query = net.author("missing").query();
    let (result, took) = net.timed(|net| net.get(&query));
    assert_eq!(result, Err(StoreError::NotFound));
    assert!(took < seconds(4), "{took:?}");
}

#[test]
fn the_largest_record_survives_loss() {
    let mut net = Net::new(12);
    net.privacy = Privacy::Anonymous;
    net.wire.set_filter(|_, rng| !rng.random_bool(0.05));
    for round in 0..5 {
        let author = net.author(&round.to_string());
        let entry = net.entry(&author, &pattern(MAX_VALUE), 1);
        net.put(&entry).unwrap();
        assert_eq!(net.get(&author.query()), Ok(vec![entry]));
    }
}

#[test]
fn what_is_over_a_cap_is_refused_before_it_is_signed() {
    let mut net = Net::new(1);
    let author = net.author("caps");
    let mut write = |len, attributes: &[Attribute], lifetime| {
        (author.write(&mut net.env, &pattern(len), attributes, 1, lifetime)).unwrap_err()
    };
    assert_eq!(write(MAX_VALUE + 1, &[], DAY), StoreError::TooLarge);
    assert_eq!(write(1, &[], seconds(0)), StoreError::Lifetime);
    assert_eq!(write(1, &[], MAX_LIFETIME + DAY), StoreError::Lifetime);
    let twice = [attribute("a", "1"), attribute("a", "2")];
    assert_eq!(write(1, &twice, DAY), StoreError::Attributes);
    let long = [attribute("a", &"x".repeat(512))];
    assert_eq!(write(1, &long, DAY), StoreError::Attributes);
}

#[test]
fn a_silent_network_is_unreachable_even_for_a_relay_that_can_ask_itself() {
    let mut net = Net::new(5);
    let author = net.author("cut off");
    let entry = net.entry(&author, b"v", 1);
    (1..5).for_each(|relay| net.wire.set_down(relay, true));
    for relay in 1..5 {
        let peer = Peer::Relay(net.contact(relay));
        net.with_node(0, |it| it.overlay.peer_unresponsive(&mut it.env, &peer));
    }
    let unreachable = Err(StoreError::Unreachable {
        answered: 1,
        needed: 3,
    });
    for node in [0, net.client()] {
        let get = Operation::Get(author.query());
        for operation in [get, put(&entry, None)] {
            let (result, took) = net.timed(|net| net.perform(node, operation, Reach::Quorum));
            assert_eq!(result, unreachable);
            assert!(took < seconds(13), "{took:?}");
        }
    }
}

#[test]
fn a_closed_tunnel_ends_its_operations_at_once() {
    let mut net = Net::new(3);
    let (client, get) = (net.client(), Operation::Get(net.author("k").query()));
    let tunnel = Peer::Tunnel(TunnelId(1));
    let id = net.with_node(client, |it| {
        let (privacy, via) = (Privacy::Open, Some(tunnel.clone()));
        let id = (it.store).start(&mut it.env, &mut it.overlay, get, Routing { privacy, via });
        it.store.peer_closed(&mut it.env, &mut it.overlay, &tunnel);
        id
    });
    assert!(net.is_finished((client, id)));
    assert_eq!(net.finish((client, id)), Err(StoreError::FirstHopLost));
}

#[test]
fn an_entry_expires_unless_it_is_renewed_and_renewal_sends_no_body() {
    let mut net = Net::new(3);
    let author = net.author("lease");
    let entry = author.write(&mut net.env, &pattern(MAX_VALUE), &[], 5, seconds(30));
    let entry = entry.unwrap();
    net.put(&entry).unwrap();
    net.run(seconds(20));
    let renewed = author.renew(&net.env, &entry, seconds(30)).unwrap();
    assert_eq!(net.timed(|net| net.put(&renewed).unwrap()).1, 2 * LATENCY);
    net.run(seconds(20));
    assert_eq!(net.get(&author.query()), Ok(vec![renewed.clone()]));
    net.run(seconds(90));
    assert_eq!(
        net.get(&author.query()),
        Err(StoreError::Expired { sequence: 5 })
    );
    assert!(net.nodes[0].store.bytes_held() < 1000, "the body is freed");
    assert!(net.put(&renewed).is_err(), "a replay gives no new lifetime");
}

#[test]
fn each_entry_of_one_writer_shows_another_steady_clock() {
    let mut net = Net::new(1);
    let owner = net.identity();
    let mut lags = std::collections::BTreeSet::new();
    for label in 0..20 {
        let [first, again] = [1, 2].map(|sequence| {
            net.env.unix_time += 77;
            let author = Author::owned(&owner, &[label]);
            let entry = author.write(&mut net.env, b"v", &[], sequence, DAY);
            net.env.unix_time - entry.unwrap().header().issued
        });
        assert!(first == again && first < 600);
        lags.insert(first);
    }
    assert!(lags.len() > 15, "{lags:?}");
}

#[test]
fn clocks_may_be_hours_off_and_beyond_that_the_error_names_the_clock() {
    let mut net = Net::new(3);
    let (client, true_time) = (net.client(), net.env.unix_time);
    for hours in [-11, 11, -24, 24, -500_000] {
        let author = net.author(&hours.to_string());
        let env = &mut net.nodes[client].env;
        env.unix_time = true_time.saturating_add_signed(hours * 3600);
        let entry = author.write(env, b"v", &[], 1, seconds(600)).unwrap();
        let (stored, found) = (net.put(&entry), net.get(&author.query()));
        if hours.abs() < 12 {
            assert_eq!(found, Ok(vec![entry.clone()]));
            assert_eq!(
                net.get_from(0, &author.query(), Reach::Quorum),
                Ok(vec![entry])
            );
        } else {
            for error in [stored.unwrap_err(), found.unwrap_err()] {
                assert!(
                    matches!(error, StoreError::Clock { ahead } if (ahead - hours * 3600).abs() < 60)
                );
            }
        }
    }
}

#[test]
fn a_writer_that_forgot_its_sequence_number_is_told_it() {
    let mut net = Net::new(9);
    let author = net.author("amnesia");
    let [old, low, equal, next] =
        [(b"a", 900), (b"b", 3), (b"c", 900), (b"d", 901)].map(|(v, n)| net.entry(&author, v, n));
    net.put(&old).unwrap();
    net.put(&old).expect("a put can be repeated");
    assert_eq!(net.put(&low), Err(StoreError::Conflict { sequence: 900 }));
    assert_eq!(net.put(&equal), Err(StoreError::Conflict { sequence: 900 }));
    net.put(&next).unwrap();
    assert_eq!(net.get(&author.query()), Ok(vec![next]));
}

#[test]
fn of_racing_swaps_at_most_one_wins_and_a_loser_stores_nothing() {
    let mut net = Net::new(10);
    net.privacy = Privacy::Anonymous;
    let mut wins = 0;
    for round in 0..20 {
        let author = net.author(&round.to_string());
        let base = net.entry(&author, b"base", 1);
        net.put(&base).unwrap();
        let rivals = [b"left", b"rite"].map(|value| net.entry(&author, value, 2));
        let started = [0, 1].map(|i| net.start(i, put(&rivals[i], Some(1)), Reach::Quorum));
        let results = started.map(|it| net.finish(it));
        net.run(seconds(1));
        let mut survivor = base;
        for (result, rival) in results.into_iter().zip(rivals) {
            match result {
                Ok(_) => {
                    assert_eq!(survivor.sequence(), 1, "both won");
                    (survivor, wins) = (rival, wins + 1);
                }
                Err(error) => {
                    assert_eq!(error, StoreError::Conflict { sequence: 2 });
                    assert!(net.holders(&rival).is_empty());
                }
            }
        }
        assert_eq!(net.get(&author.query()), Ok(vec![survivor.clone()]));
        let late = net.entry(&author, b"late", 9);
        let result = net.perform(2, put(&late, Some(1)), Reach::Quorum);
        assert_eq!(result.is_ok(), survivor.sequence() == 1);
    }
    assert!(wins >= 10, "{wins}");
}

#[test]
fn a_full_shared_key_is_listed_and_filtered_by_its_newest_versions() {
    let mut net = Net::with(9, manual());
    let authors: Vec<Author> = (0..MAX_KEY_ENTRIES).map(|_| net.author("menu")).collect();
    for (i, author) in authors.iter().enumerate() {
        let attributes = [attribute("odd", &(i % 2).to_string()), attribute("a", "é")];
        let entry = author.write(&mut net.env, &pattern(i * 30), &attributes, 1, DAY);
        net.put(&entry.unwrap()).unwrap();
    }
    let mut query = Query::all(authors[0].query().location);
    assert_eq!(net.get(&query).unwrap().len(), MAX_KEY_ENTRIES);
    query.criteria = canonical(&[attribute("odd", "1"), attribute("a", "é")]).unwrap();
    assert_eq!(net.get(&query).unwrap().len(), MAX_KEY_ENTRIES / 2);

    // Three holders miss the update, and go on holding a version that matches.
    let (changed, nearest) = (net.entry(&authors[1], b"", 2), net.nearest(&query.location));
    net.put_at(&nearest[3..8], &changed).unwrap();
    assert_eq!(net.get(&query).unwrap().len(), MAX_KEY_ENTRIES / 2 - 1);
    query.criteria = vec![attribute("odd", "2")];
    assert_eq!(net.get(&query), Err(StoreError::NotFound));
}

#[test]
fn holders_learn_neither_value_nor_owner_and_relays_on_the_way_not_even_the_key() {
    let mut net = Net::with(9, manual());
    (net.privacy, net.wire.capture) = (Privacy::Anonymous, Some(Vec::new()));
    let (owner, value) = (net.identity(), b"a value that is no one's business");
    let author = Author::owned(&owner, b"diary");
    let entry = net.entry(&author, value, 1);
    net.put(&entry).unwrap();
    net.get(&author.query()).unwrap();

    let contains = |bytes: &[u8], part: &[u8]| bytes.windows(part.len()).any(|it| it == part);
    let held = [entry.header().encode(), entry.body().to_vec()].concat();
    assert!(!contains(&held, value) && !contains(&held, &owner.public().0));
    let client = net.client();
    let key = entry.header().location.key.to_bytes();
    assert!(net.sent().count() > 32);
    assert!(net.sent().all(|it| !contains(&it.encode(), &key)));
    let mut packets = net.wire.capture.iter().flatten();
    assert!(packets.all(|it| it.sender != client || it.payload.receiver == Some(0)));
    let other = OwnedAddress::new(&owner.public(), b"other").unwrap();
    assert_eq!(other.open(&entry), Err(StoreError::Unreadable));
}
