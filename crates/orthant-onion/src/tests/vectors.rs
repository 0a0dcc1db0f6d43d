//! Checks `spec/vectors/circuits.json`. With `ORTHANT_WRITE_VECTORS` set, writes it anew.

use data_encoding::HEXLOWER;
use orthant_crypto::{Handshake, HandshakeKeys, Identity, NetworkParams, Pattern, Secret};
use orthant_routing::Env;
use orthant_wire::circuit::{Cell, CircuitId, CircuitMessage, Command, FlowId, Gateway};
use orthant_wire::{Codec, Contact, Message, Writer};
use serde_json::{Value, json};

use crate::classical;
use crate::layer::{Layer, open_backward, seal_forward};

const FILE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../spec/vectors/circuits.json"
);
pub const ID: CircuitId = CircuitId(0x0102_0304);
const FLOW: FlowId = FlowId(0x1112_1314_1516_1718);
const TOKEN: [u8; 16] = [0x22; 16];
const HANDSHAKE: [u8; 48] = [0x33; 48];

pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    HEXLOWER.encode(bytes.as_ref())
}

fn payload() -> Vec<u8> {
    b"hello".to_vec()
}

pub fn encoded(value: impl Codec + PartialEq) -> String {
    let bytes = value.encode();
    assert!(Codec::decode(&bytes) == Ok(value));
    hex(bytes)
}

pub fn message(message: CircuitMessage) -> String {
    encoded(Message::Circuit(message))
}

/// One hop's handshake, the owner's layer and the relay's.
fn hop(network: &NetworkParams, number: u8) -> (Value, Layer, Layer) {
    let link = Identity::from_seed(&Secret::new([number; 32])).link_secret();
    let rngs = || [0, 100].map(|side| Env::seeded(side + u64::from(number)).rng);
    // A handshake's ephemeral key is the first that it draws.
    let ephemerals = rngs().map(|mut rng| hex(Secret::random(&mut rng).expose()));
    let [owners, relays] = &mut rngs();
    let keys = HandshakeKeys {
        prologue: &classical::prologue(network),
        ..HandshakeKeys::default()
    };
    let mut owner = Handshake::initiator(
        owners,
        Pattern::Nk,
        HandshakeKeys {
            remote: Some(link.public()),
            ..keys
        },
    );
    let mut relay = Handshake::responder(
        relays,
        Pattern::Nk,
        HandshakeKeys {
            local: Some(&link),
            ..keys
        },
    );
    let offer = owner.write(&[]).unwrap();
    relay.read(&offer).unwrap();
    let answer = relay.write(&[]).unwrap();
    owner.read(&answer).unwrap();
    let keys = owner.finish().unwrap();
    let shown = json!({
        "relay_seed": hex([number; 32]),
        "link_key": hex(link.public()),
        "owner_ephemeral_secret": ephemerals[0],
        "relay_ephemeral_secret": ephemerals[1],
        "offer": hex(offer),
        "answer": hex(answer),
        "forward_key": hex(keys.send.expose()),
        "backward_key": hex(keys.receive.expose()),
    });
    (
        shown,
        Layer::new(owners, &keys),
        Layer::new(relays, &relay.finish().unwrap()),
    )
}

fn plain() -> Box<Cell> {
    Command::Data(payload())
        .to_cell(&mut Writer::default())
        .unwrap()
}

fn forward(owner: &mut [Layer], relays: &mut [Layer]) -> Vec<String> {
    let (mut cell, mut links) = (plain(), Vec::new());
    seal_forward(&mut Env::seeded(0).rng, owner, &mut cell).unwrap();
    for (hop, relay) in relays.iter_mut().enumerate() {
        links.push(message(CircuitMessage::Forward(ID, cell.clone())));
        assert_eq!(relay.peel(&mut cell), Ok(hop == 2));
    }
    assert_eq!(cell.body, plain().body);
    links
}

fn backward(owner: &mut [Layer], relays: &mut [Layer]) -> Vec<String> {
    let (mut cell, mut links) = (plain(), Vec::new());
    for (hop, relay) in relays.iter_mut().enumerate().rev() {
        relay.wrap(&mut cell, hop == 2).unwrap();
        links.push(message(CircuitMessage::Backward(ID, cell.clone())));
    }
    assert_eq!(open_backward(owner, &mut cell), Ok(2));
    assert_eq!(cell.body, plain().body);
    links
}

fn messages() -> Value {
    use CircuitMessage::*;
    json!({
        "Create": message(Create(ID, HANDSHAKE)),
        "Created": message(Created(ID, HANDSHAKE)),
        "Close": message(Close(ID)),
        "Closed": message(Closed(ID)),
        "ToGateway": message(ToGateway(FLOW, TOKEN, payload())),
        "FromGateway": message(FromGateway(FLOW, payload())),
        "GatewayGone": message(GatewayGone(FLOW)),
    })
}

fn commands(relay: Contact) -> Value {
    use Command::*;
    json!({
        "Extend": encoded(Extend(relay.clone(), HANDSHAKE)),
        "Extended": encoded(Extended(HANDSHAKE)),
        "ExtendFailed": encoded(ExtendFailed),
        "Ping": encoded(Ping),
        "Pong": encoded(Pong),
        "Tunnel": encoded(Tunnel(payload())),
        "Listen": encoded(Listen),
        "Listening": encoded(Listening(TOKEN)),
        "Flow": encoded(Flow(FLOW, payload())),
        "Attach": encoded(Attach(Gateway { relay, token: TOKEN })),
        "Attached": encoded(Attached),
        "Detached": encoded(Detached),
        "Data": encoded(Data(payload())),
    })
}

#[test]
fn the_circuit_vectors_are_what_the_code_makes() {
    let network = NetworkParams::new([0x11; 32], 0, true, None);
    let identity = Identity::from_seed(&Secret::new([1; 32]));
    let contact = network.sign_contact(&identity, 1, vec![([192, 0, 2, 1], 7000).into()]);
    let (hops, mut owner, mut relays): (Vec<_>, Vec<_>, Vec<_>) =
        (1..=3).map(|number| hop(&network, number)).collect();
    let made = json!({
        "inputs": {
            "network_id": hex(network.id()),
            "circuit_id": hex(ID.0.to_be_bytes()),
            "flow_id": hex(FLOW.0.to_be_bytes()),
            "token": hex(TOKEN),
            "handshake": hex(HANDSHAKE),
            "contact": hex(contact.encode()),
            "payload": hex(payload()),
        },
        "messages": messages(),
        "commands": commands(contact),
        "hops": hops,
        "data_as_sent_by_the_owner_hop_1_and_hop_2": forward(&mut owner, &mut relays),
        "data_as_sent_by_hop_3_hop_2_and_hop_1": backward(&mut owner, &mut relays),
    });
    if std::env::var_os("ORTHANT_WRITE_VECTORS").is_some() {
        std::fs::write(FILE, format!("{made:#}\n")).unwrap();
    }
    let published: Value = serde_json::from_slice(&std::fs::read(FILE).unwrap()).unwrap();
    assert_eq!(made, published);
}
