use super::*;
use crate::{ContactBody, FULL_DATAGRAM, Message, SMALL_DATAGRAM};

fn contact(addresses: &[&str]) -> Contact {
    let addresses = addresses
        .iter()
        .map(|address| address.parse().unwrap())
        .collect();
    Contact::new(
        ContactBody {
            id: Id::from_u128(1),
            key: [2; 32],
            link_key: [3; 32],
            sequence: 4,
            addresses,
        },
        [5; 64],
    )
}

fn find(state: Option<RouteState>) -> Find {
    Find {
        nonce: 6,
        target: Id::from_u128(7),
        count: 32,
        progress_only: true,
        ignore_exact: false,
        secure: true,
        state,
    }
}

fn small_messages() -> Vec<MembershipMessage> {
    vec![
        MembershipMessage::Ping { nonce: 1 },
        MembershipMessage::Pong {
            nonce: 1,
            from_relay: true,
        },
        MembershipMessage::Notify,
        MembershipMessage::Find(find(None)),
        MembershipMessage::ListPeers,
        MembershipMessage::Fetch(vec![[8; 4]; MAX_CONTACTS]),
        MembershipMessage::Leave(Vec::new()),
    ]
}

/// Each at its longest.
fn full_messages() -> Vec<MembershipMessage> {
    let state = RouteState::new(Id::from_u128(9));
    let peers = vec![Digest::of(&Id::from_u128(u128::MAX)); MAX_DIGESTS];
    let mut messages = vec![
        MembershipMessage::Find(find(Some(state))),
        MembershipMessage::PeerList(peers.clone()),
        MembershipMessage::JoinReply {
            nonce: 1,
            last: true,
            peers,
        },
    ];
    for contact in [
        contact(&["11.0.0.1:1"]),
        contact(&["[2a00::1]:1", "[2a00::2]:1"]),
    ] {
        let lists = pack_contacts(vec![contact.clone(); MAX_FOUND]);
        assert_eq!(lists.concat().len(), MAX_FOUND);
        let (parts, contacts) = (lists.len() as u8, lists[0].clone());
        messages.extend([
            MembershipMessage::Found(Found {
                nonce: 1,
                parts,
                state: Some(state),
                contacts: contacts.clone(),
            }),
            MembershipMessage::Contacts {
                last: false,
                contacts: contacts.clone(),
            },
            MembershipMessage::Leave(contacts),
            MembershipMessage::Join(Join {
                nonce: 1,
                joiner: contact,
                state,
                ttl: 32,
            }),
        ]);
    }
    messages
}

#[test]
fn every_message_fits_its_cell_and_reads_back() {
    for (messages, datagram) in [
        (small_messages(), SMALL_DATAGRAM),
        (full_messages(), FULL_DATAGRAM),
    ] {
        for message in messages.into_iter().map(Message::Membership) {
            assert_eq!(
                message.datagram_len(&mut Writer::default()),
                datagram,
                "{message:?}"
            );
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }
}

#[test]
fn cut_bytes_are_refused_and_altered_ones_have_one_encoding() {
    for bytes in small_messages()
        .iter()
        .chain(&full_messages())
        .map(Codec::encode)
    {
        for place in 0..bytes.len().min(128) {
            assert!(MembershipMessage::decode(&bytes[..place]).is_err());
            for value in [0, 1, 2, 8, 200] {
                let mut altered = bytes.clone();
                altered[place] = value;
                if let Ok(message) = MembershipMessage::decode(&altered) {
                    assert_eq!(message.encode(), altered);
                }
            }
        }
    }
}

#[test]
fn a_find_asks_for_one_to_thirty_two_contacts() {
    for (count, is_allowed) in [(0, false), (1, true), (32, true), (33, false)] {
        let bytes = MembershipMessage::Find(Find {
            count,
            ..find(None)
        })
        .encode();
        assert_eq!(MembershipMessage::decode(&bytes).is_ok(), is_allowed);
    }
}

#[test]
fn a_digest_keeps_the_first_sixteen_digits() {
    let id = Id::from_u128(0x0123_4567_89ab_cdef_0123_4567_89ab_cdef);
    assert_eq!(
        Digest::of(&id).centre().to_u128(),
        0x0123_4567_89ab_cdef_f000_0000_0000_0000
    );
    assert_eq!(
        Digest::of(&id).short(),
        id.coordinates()
            .map(|coordinate| coordinate.to_be_bytes()[0])
    );
}
