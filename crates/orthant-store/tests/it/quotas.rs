//! Quotas and the access hook.

use orthant_store::{Access, Action, MAX_KEY_ENTRIES, MAX_VALUE, Policy, Reach, StoreError};
use orthant_wire::store::Refusal;

use crate::net::{Net, manual, put};

const FULL: StoreError = StoreError::Refused(Refusal::Full);

/// Puts entries of `len` bytes, under one key or many, and counts those taken before a refusal.
fn flood(net: &mut Net, key: Option<&str>, len: usize) -> usize {
    let taken = (0..1000).take_while(|i| {
        let author = net.author(key.unwrap_or(&format!("{i} {}", net.client())));
        let entry = net.entry(&author, &vec![0; len], 1);
        let result = net.put(&entry);
        assert!(matches!(result, Ok(_) | Err(FULL)), "{result:?}");
        result.is_ok()
    });
    taken.count()
}

#[test]
fn a_flood_fills_its_own_share_and_pushes_nothing_out() {
    let mut config = manual();
    config.quota = 400_000;
    let mut net = Net::with(1, config);
    let author = net.author("precious");
    let entry = net.entry(&author, &[1; 9000], 1);
    net.put(&entry).unwrap();
    let taken: Vec<usize> = (0..5)
        .map(|_| {
            net.add_client();
            flood(&mut net, None, 9000)
        })
        .collect();
    assert_eq!(taken, [10, 10, 10, 10, 0]);
    assert!(net.nodes[0].store.bytes_held() <= 400_000);
    assert_eq!(net.get(&author.query()), Ok(vec![entry]));

    let update = net.entry(&author, &[2; 9000], 2);
    net.put(&update)
        .expect("an update of the same size always fits");
    net.put(&author.tombstone(&net.env, 3)).unwrap();
}

#[test]
fn a_key_is_capped_in_entries_and_in_bytes() {
    let mut net = Net::with(1, manual());
    assert_eq!(flood(&mut net, Some("many"), 1), MAX_KEY_ENTRIES);
    assert_eq!(flood(&mut net, Some("large"), MAX_VALUE), 15);
}

#[test]
fn a_relay_far_from_the_key_refuses_it() {
    let mut net = Net::with(30, manual());
    let author = net.author("far");
    let entry = net.entry(&author, b"v", 1);
    let farthest = net.nearest(&entry.header().location)[29];
    let refused = Err(StoreError::Refused(Refusal::TooFar));
    assert_eq!(net.put_at(&[farthest], &entry), refused);
}

#[test]
fn the_access_hook_can_forbid_each_action() {
    struct Forbid(Action);
    impl Policy for Forbid {
        fn allows(&mut self, access: &Access<'_>) -> bool {
            access.action != self.0
        }
    }
    let mut net = Net::with(2, manual());
    let author = net.author("guarded");
    let entry = net.entry(&author, b"v", 1);
    let renewed = author.renew(&net.env, &entry, crate::net::DAY).unwrap();
    let tombstone = author.tombstone(&net.env, 2);
    let forbid = |net: &mut Net, action| {
        (0..2).for_each(|i| net.nodes[i].store.set_policy(Box::new(Forbid(action))));
    };
    for (action, entry) in [
        (Action::Put, &entry),
        (Action::Refresh, &renewed),
        (Action::Delete, &tombstone),
    ] {
        forbid(&mut net, action);
        for expected in [None, Some(1)] {
            let result = net.perform(0, put(entry, expected), Reach::Quorum);
            assert_eq!(result, Err(StoreError::Refused(Refusal::Denied)));
        }
        forbid(&mut net, Action::Get);
        net.put(entry).unwrap();
        assert_eq!(net.get(&author.query()), Err(StoreError::NotFound));
    }
}
