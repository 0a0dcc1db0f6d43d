//! The routed requests and anonymous replication of the thesis profile.

use orthant_overlay::Privacy;
use orthant_routing::Profile;
use orthant_store::{Outcome, Reach, StoreConfig, StoreError};
use orthant_wire::Message;

use crate::net::{Net, manual, put, seconds};

#[test]
fn a_routed_put_reaches_one_holder_and_anonymous_replication_the_rest() {
    let mut net = Net::with(24, StoreConfig::for_profile(Profile::Thesis));
    (net.privacy, net.wire.capture) = (Privacy::Anonymous, Some(Vec::new()));
    let author = net.author("routed");
    let entry = net.entry(&author, &[3; 5000], 1);
    let stored = net.perform(net.client(), put(&entry, None), net.config.reach.clone());
    assert_eq!(stored, Ok(Outcome::Stored { holders: 1 }));
    let nearest = net.nearest(&entry.header().location);
    assert_eq!(net.holders(&entry), nearest[..1]);
    net.run(seconds(5));
    let holders = net.holders(&entry).len();
    assert!((8..24).contains(&holders), "{holders}");
    assert!(!net.sent().any(|it| matches!(it, Message::Store(_))));
    for reach in [Reach::Nearest, Reach::FirstHolder] {
        let found = net.get_from(net.client(), &author.query(), reach);
        assert_eq!(found, Ok(vec![entry.clone()]));
    }
}

#[test]
fn the_first_holder_answers_a_get_that_the_nearest_relay_cannot() {
    let mut net = Net::with(12, manual());
    let author = net.author("on the way");
    let entry = net.entry(&author, &[3; 5000], 1);
    let nearest = net.nearest(&entry.header().location);
    net.put_at(&[nearest[3], nearest[11]], &entry).unwrap();
    let mut get = |rank: usize, reach| net.get_from(nearest[rank], &author.query(), reach);
    assert_eq!(get(3, Reach::Nearest), Err(StoreError::NotFound));
    assert_eq!(get(3, Reach::FirstHolder), Ok(vec![entry]));
    // It holds the entry too, but is not among the eight nearest.
    assert_eq!(get(11, Reach::FirstHolder), Err(StoreError::NotFound));
}
