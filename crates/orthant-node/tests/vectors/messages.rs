use std::sync::Arc;

use orthant_overlay::{Overlay, OverlayConfig};
use orthant_routing::{Id, Profile, RouteState};
use orthant_wire::membership::{Digest, Find, Found, Join, MembershipMessage};
use orthant_wire::routed::{Course, Forward, Heading, Kind, Label, RoutedMessage, Strand, Trace};
use orthant_wire::view::legacy::{LegacyMessage, Mention};
use orthant_wire::view::{Tag, ViewMessage};
use orthant_wire::{ClientId, Codec, Message, Peer};
use serde_json::json;

use super::*;

const NONCE: u32 = 0x0102_0304;
const LABEL: Label = Label(0x1112_1314_1516_1718);
const NUMBER: u64 = 0x2122_2324_2526_2728;
const STRAND: Strand = Strand(0x3132_3334_3536_3738);
const PORT: u16 = 258;

fn key() -> Id {
    orthant_crypto::key_id(b"weather")
}

fn id() -> Id {
    contact(1).id()
}

pub(crate) fn encoded(message: Message) -> String {
    let bytes = message.encode();
    assert_eq!(Message::decode(&bytes), Ok(message));
    hex(bytes)
}

fn membership() -> Value {
    use MembershipMessage as M;
    let of = |message| encoded(Message::Membership(message));
    let (nonce, state, digest) = (NONCE, RouteState::new(id()), Digest::of(&id()));
    let contacts = || vec![contact(1)];
    let find = Find {
        nonce,
        target: key(),
        count: 8,
        progress_only: false,
        ignore_exact: false,
        secure: false,
        state: None,
    };
    let with_state = Find {
        progress_only: true,
        secure: true,
        state: Some(state),
        ..find
    };
    let found = Found {
        nonce,
        parts: 1,
        state: None,
        contacts: contacts(),
    };
    let join = Join {
        nonce,
        joiner: contact(1),
        state,
        ttl: 32,
    };
    json!({
        "Ping": of(M::Ping { nonce }),
        "Pong, from_relay": of(M::Pong { nonce, from_relay: true }),
        "Notify": of(M::Notify),
        "Find, 8 near the key": of(M::Find(find)),
        "Find, progress_only, secure, with the relay's first state": of(M::Find(with_state)),
        "Found, 1 part": of(M::Found(found)),
        "ListPeers": of(M::ListPeers),
        "PeerList": of(M::PeerList(vec![digest])),
        "Fetch": of(M::Fetch(vec![digest.short()])),
        "Contacts, last": of(M::Contacts { last: true, contacts: contacts() }),
        "Join, ttl 32": of(M::Join(join)),
        "JoinReply, last": of(M::JoinReply { nonce, last: true, peers: vec![digest] }),
        "Leave": of(M::Leave(contacts())),
    })
}

fn view() -> Value {
    use LegacyMessage as M;
    let of = |message| encoded(Message::View(ViewMessage::Legacy(message)));
    let (from, tag) = (Tag::of(&key()), Tag::of(&id()));
    let mentions = vec![Mention {
        tag,
        revision: 1,
        age: 300,
    }];
    json!({
        "Hello": of(M::Hello),
        "List, from the key": of(M::List { from }),
        "Listing, more, age 300": of(M::Listing { from, more: true, mentions }),
        "Fetch": of(M::Fetch { tags: vec![tag] }),
        "Contacts, last": of(M::Contacts { last: true, contacts: vec![contact(1)] }),
    })
}

/// The relay's answer to a one-way message for its own ID.
fn acknowledgement(forward: Forward) -> String {
    let (env, config) = (
        &mut Env::seeded(1),
        OverlayConfig::for_profile(Profile::Default),
    );
    let own = (Arc::new(identity(1)), contact(1));
    let mut relay = Overlay::new(env, config, network(), Some(own));
    let message = Message::Routed(RoutedMessage::Forward(forward));
    relay.handle_message(env, &Peer::Client(ClientId(1)), message);
    encoded(relay.poll_message().unwrap().1)
}

fn routed() -> Value {
    let of = |message| encoded(Message::Routed(message));
    let forward = |forward| of(RoutedMessage::Forward(forward));
    let payload = || b"hello".to_vec();
    let heading = Heading {
        key: key(),
        port: PORT,
        kind: Kind::TwoWay,
        exact: false,
        anonymous: false,
        secure: false,
        attempt: 0,
    };
    let bare = |heading| Forward {
        label: Some(LABEL),
        heading,
        course: None,
        strand: None,
        payload: payload(),
    };
    let course = Course {
        state: RouteState::new(id()),
        ttl: 32,
        detour: None,
        trace: None,
    };
    let trace = Some(Trace {
        hops: 2,
        sender: Some(id()),
    });
    let anonymous = Heading {
        anonymous: true,
        ..heading
    };
    let steerable = Heading {
        kind: Kind::Steerable(NUMBER),
        secure: true,
        attempt: 3,
        ..heading
    };
    let exact = bare(Heading {
        key: id(),
        kind: Kind::OneWay(NUMBER),
        exact: true,
        ..heading
    });
    json!({
        "Forward, a client's flow": forward(bare(heading)),
        "Forward, anonymous flow in its walk": forward(Forward { strand: Some(STRAND), ..bare(anonymous) }),
        "Forward, anonymous flow, TTL 32": forward(Forward { course: Some(course), ..bare(anonymous) }),
        "Forward, steerable, secure, attempt 3, the key as detour, 2 hops from the relay": forward(Forward {
            label: None, course: Some(Course { detour: Some(key()), trace, ..course }), ..bare(steerable)
        }),
        "Forward, one-way, exact, to the relay": forward(exact.clone()),
        "Back, its acknowledgement": acknowledgement(exact),
        "Back": of(RoutedMessage::Back { label: LABEL, payload: payload() }),
        "Broken": of(RoutedMessage::Broken { label: LABEL }),
    })
}

#[test]
fn the_message_vectors_are_what_the_code_makes() {
    check(
        "messages",
        json!({
            "inputs": {
                "network_id": hex(network().id()),
                "relay_seed": hex(identity(1).seed().expose()),
                "relay": hex(contact(1).encode()),
                "key": hex(key().to_bytes()),
                "nonce": hex(NONCE.to_be_bytes()),
                "label": hex(LABEL.0.to_be_bytes()),
                "number": hex(NUMBER.to_be_bytes()),
                "strand": hex(STRAND.0.to_be_bytes()),
                "port": PORT,
                "payload": hex("hello"),
            },
            "membership": membership(),
            "view": view(),
            "routed": routed(),
        }),
    );
}
