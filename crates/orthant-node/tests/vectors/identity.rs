use std::net::SocketAddr;

use orthant_crypto::{CellKey, hash, seal};
use orthant_wire::{Codec, ContactBody, ProfileBody, ProfileField, is_dialable};
use serde_json::json;

use super::*;

const CONTEXT: &str = "orthant v1 example";
const ADDRESSES: &str = "11.2.3.4:7000 11.2.3.4:0 0.1.2.3:1 10.0.0.1:1 100.64.0.1:1 100.128.0.1:1 \
    127.0.0.1:1 169.254.0.1:1 172.31.0.1:1 172.32.0.1:1 192.0.0.1:1 192.0.2.1:1 192.88.99.1:1 \
    192.168.0.1:1 198.19.0.1:1 198.51.100.1:1 203.0.113.1:1 223.255.255.255:1 224.0.0.1:1 \
    255.255.255.255:1 [::]:1 [::1]:1 [::ffff:11.2.3.4]:1 [2001:1ff::1]:1 [2001:200::1]:1 \
    [2001:db8::1]:1 [2002::1]:1 [2a00::1]:7000 [3fff:fff::1]:1 [4000::1]:1 [fe80::1]:1 [ff02::1]:1";

/// Contacts that each fail one check alone.
fn refused_contacts(network: &NetworkParams, owner: &Identity, good: &Contact) -> Value {
    let addresses = || good.addresses().to_vec();
    let unworthy = (0..)
        .map(identity)
        .find(|it| !network.meets_puzzle(&it.public()));
    let renamed = ContactBody {
        id: network.node_id(&identity(0).public()),
        ..good.body().clone()
    };
    let signature = owner.sign("orthant v1 contact", &[network.id(), &renamed.encode()]);
    let newer = ContactBody {
        sequence: 8,
        ..good.body().clone()
    };
    let refused = |contact: Contact| {
        assert!(!network.verify(&contact));
        hex(contact.encode())
    };
    json!({
        "address": refused(network.sign_contact(owner, 7, vec![([10, 0, 0, 1], 7000).into()])),
        "id": refused(Contact::new(renamed, signature)),
        "puzzle": refused(network.sign_contact(&unworthy.unwrap(), 7, addresses())),
        "signature": refused(Contact::new(newer, *good.signature())),
    })
}

#[test]
fn the_identity_vectors_are_what_the_code_makes() {
    let network = NetworkParams::new([0x11; 32], 8, false, None);
    let owner = network.generate_identity(&mut rng(1));
    let (seed, key) = (owner.seed(), owner.public());
    let addresses = ADDRESSES
        .split(' ')
        .map(|text| text.parse::<SocketAddr>().unwrap());
    let public = addresses.clone().filter(|address| address.port() == 7000);
    let contact = network.sign_contact(&owner, 7, public.collect());
    assert!(network.verify(&contact));

    let parts: [&[&[u8]]; 3] = [&[], &[b""], &[b"ab", b"c"]];
    let hashes = parts.map(|parts| {
        let shown: Vec<_> = parts.iter().map(hex).collect();
        json!({ "context": CONTEXT, "parts": shown, "digest": hex(hash(CONTEXT, parts)) })
    });
    let policy = addresses.map(|address| {
        json!({
            "address": address, "bytes": hex(address.encode()),
            "public": is_dialable(address, false), "private": is_dialable(address, true),
        })
    });
    let mut cell = *b"hello";
    let tag = CellKey::new(&seed).seal(258, b"header", &mut cell);
    let blinded = owner.blind(b"label");
    check(
        "identity",
        json!({
            "network_id": hex(network.id()),
            "puzzle_bits": network.puzzle_bits(),
            "seed": hex(seed.expose()),
            "public_key": hex(key.0),
            "link_key": hex(owner.link_secret().public()),
            "exchange_key": hex(key.exchange_key().unwrap()),
            "node_id": hex(network.node_id(&key).to_bytes()),
            "named": { "name": hex("name"), "public_key": hex(owner.derive(b"name").public().0) },
            "hash": hashes,
            "mac": [
                { "key": "seed", "input": hex("hello"), "output": hex(seed.mac::<4>(b"hello")) },
                { "key": "seed", "input": "", "output": hex(seed.mac::<40>(b"")) },
            ],
            "cell_cipher": {
                "key": "seed", "counter": 258, "associated": hex("header"), "plaintext": hex("hello"),
                "sealed": hex(cell) + &hex(tag),
            },
            "seal": {
                "key": "seed", "associated": hex("header"), "plaintext": hex("hello"),
                "sealed": hex(seal(&mut rng(2), &seed, b"header", b"hello")),
            },
            "blinding": {
                "label": hex("label"), "public_key": hex(blinded.public().0), "context": CONTEXT,
                "part": hex("hello"), "signature": hex(blinded.sign(CONTEXT, &[b"hello"])),
            },
            "contact": hex(contact.encode()),
            "refused_contacts": refused_contacts(&network, &owner, &contact),
            "addresses": policy.collect::<Value>(),
        }),
    );
}

#[test]
fn the_profile_vectors_are_what_the_code_makes() {
    let field = |kind, value: &str| ProfileField {
        kind,
        value: value.into(),
    };
    let plain = ProfileBody {
        sequence: 7,
        lifetime: 86_400,
        protocols: 1..=2,
        capacity: 1250,
        transports: Vec::new(),
        extensions: Vec::new(),
    };
    let later = ProfileBody {
        protocols: 2..=3,
        transports: vec![field(200, "a transport")],
        extensions: vec![field(200, ""), field(201, "an extension")],
        ..plain.clone()
    };
    let signed = |body| hex(network().sign_profile(&identity(1), body).unwrap().encode());
    check(
        "profiles",
        json!({
            "network_id": hex(network().id()),
            "contact": hex(contact(1).encode()),
            "plain": signed(&plain),
            "with_unknown_fields": signed(&later),
        }),
    );
}
