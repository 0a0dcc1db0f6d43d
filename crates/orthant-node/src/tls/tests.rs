use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};
use aws_lc_rs::kem::{DecapsulationKey, ML_KEM_768};
use bytes::BytesMut;
use orthant_crypto::Secret;
use quinn_proto::crypto::{Keys, Session};
use quinn_proto::transport_parameters::TransportParameters;
use quinn_proto::{ConnectionId, Side};
use rustls::crypto::SupportedKxGroup;

use super::exchange::Hybrid;
use super::*;

fn hex(text: &str) -> Vec<u8> {
    data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap()
}

fn identity(seed: u8) -> Arc<Identity> {
    Arc::new(Identity::from_seed(&Secret::new([seed; 32])))
}

/// A caller that expects identity `expected`, and an answerer that is identity 1.
fn ends(expected: u8, own: Option<u8>, admitted: Option<u8>) -> [Box<dyn Session>; 2] {
    let parameters = TransportParameters::read(Side::Client, &mut &[][..]).unwrap();
    let clients = admitted.map(|seed| vec![identity(seed).public()]);
    [
        caller(identity(expected).public(), own.map(identity))
            .start_session(1, "orthant", &parameters)
            .unwrap(),
        answerer(identity(1), clients).start_session(1, &parameters),
    ]
}

/// Each end's last keys, or the first error code. Bytes go one at a time, as QUIC may cut anywhere.
fn shake(ends: &mut [Box<dyn Session>; 2]) -> Result<[Keys; 2], u64> {
    let mut keys = [None, None];
    let mut flights = [Vec::new(), Vec::new()];
    for at in [0, 1, 0, 1] {
        for flight in std::mem::take(&mut flights[at]).into_iter().chain([vec![]]) {
            for byte in flight {
                ends[at].read_handshake(&[byte]).map_err(|e| e.code)?;
            }
            loop {
                let mut flight = Vec::new();
                let new = ends[at].write_handshake(&mut flight);
                flights[1 - at].push(flight);
                let Some(new) = new else { break };
                keys[at] = Some(new);
            }
        }
    }
    assert!(ends.iter().all(|end| !end.is_handshaking()));
    Ok(keys.map(Option::unwrap))
}

/// The Initial keys of RFC 9001, appendix A.
fn rfc_keys(side: Side) -> Keys {
    ends(1, None, None)[0].initial_keys(&ConnectionId::new(&hex("8394c8f03e515708")), side)
}

fn protect(keys: &Keys, header: &[u8], number: u64, body: &[u8]) -> Vec<u8> {
    let mut packet = [header, body, &[0; 16]].concat();
    keys.packet.local.encrypt(number, &mut packet, header.len());
    let number_at = header.len() - usize::from(header[0] & 3) - 1;
    keys.header.local.encrypt(number_at, &mut packet);
    packet
}

#[test]
fn the_server_initial_of_rfc_9001_is_sealed_and_opened() {
    let header = hex("c1000000010008f067a5502a4262b50040750001");
    let body = hex(
        "02000000000600405a020000560303eefce7f7b37ba1d1632e96677825ddf73988cfc79825df566dc5430b9a04\
         5a1200130100002e00330024001d00209d3c940d89690b84d08a60993c144eca684d1081287c834d5311bcf32b\
         b9da1a002b00020304",
    );
    let mut packet = hex(
        "cf000000010008f067a5502a4262b5004075c0d95a482cd0991cd25b0aac406a5816b6394100f37a1c69797554\
         780bb38cc5a99f5ede4cf73c3ec2493a1839b3dbcba3f6ea46c5b7684df3548e7ddeb9c3bf9c73cc3f3bded74b\
         562bfb19fb84022f8ef4cdd93795d77d06edbb7aaf2f58891850abbdca3d20398c276456cbc42158407dd074ee",
    );
    assert_eq!(protect(&rfc_keys(Side::Server), &header, 1, &body), packet);

    let client = rfc_keys(Side::Client);
    client.header.remote.decrypt(header.len() - 2, &mut packet);
    let (opened_header, sealed) = packet.split_at(header.len());
    assert_eq!(opened_header, header);
    let open = |number, header: &[u8], sealed: &[u8]| {
        let mut body = BytesMut::from(sealed);
        let opened = client.packet.remote.decrypt(number, header, &mut body);
        opened.ok().map(|()| body.to_vec())
    };
    assert_eq!(open(1, &header, sealed), Some(body));
    assert_eq!(open(2, &header, sealed), None);
    assert_eq!(open(1, &header[1..], sealed), None);
    assert_eq!(open(1, &header, &sealed[..15]), None);
}

/// The first 16 bytes of the body are the whole sample, so they fix the header's protection.
#[test]
fn the_client_initial_of_rfc_9001_starts_as_published() {
    let header = hex("c300000001088394c8f03e5157080000449e00000002");
    let body = hex("060040f1010000ed0303ebf8fa56f129");
    let start = hex("c000000001088394c8f03e5157080000449e7b9aec34d1b1c98dd7689fb8ec11d242b123dc9b");
    assert!(protect(&rfc_keys(Side::Client), &header, 2, &body).starts_with(&start));
}

#[test]
fn a_long_header_has_four_bits_masked_and_a_short_one_five() {
    let keys = rfc_keys(Side::Client);
    let masked_bits = |first: u8| {
        let change = |number| protect(&keys, &[first, 0], number, &[0; 4])[0] ^ first;
        (0..64).map(change).fold(0, |all, bits| all | bits)
    };
    assert_eq!((masked_bits(0xc0), masked_bits(0x40)), (0x0f, 0x1f));
}

#[test]
fn both_ends_agree_on_keys_and_on_their_updates() {
    for client in [None, Some(2)] {
        let mut ends = ends(1, client, client);
        let mut keys = shake(&mut ends).unwrap().map(|keys| keys.packet);
        let mut seen = Vec::new();
        for _ in 0..3 {
            let mut sealed = BytesMut::zeroed(20);
            keys[0].local.encrypt(0, &mut sealed, 0);
            assert!(!seen.contains(&sealed));
            seen.push(sealed.clone());
            keys[1].remote.decrypt(0, &[], &mut sealed).unwrap();
            keys = ends.each_mut().map(|end| end.next_1rtt_keys().unwrap());
        }
        assert!(
            ends.iter()
                .all(|end| end.transport_parameters().unwrap().is_some())
        );
    }
}

#[test]
fn the_server_hello_picks_aes_256() {
    let ([mut client, mut server], mut hello) = (ends(1, None, None), Vec::new());
    client.write_handshake(&mut hello);
    server.read_handshake(&std::mem::take(&mut hello)).unwrap();
    server.write_handshake(&mut hello);
    // It follows the header, the version, the random bytes and an empty session ID.
    assert_eq!(hello[4 + 2 + 32 + 1..][..2], [0x13, 0x02]);
}

#[test]
fn a_refused_key_gives_the_error_code_of_its_alert() {
    let (access_denied, handshake_failure) = (0x100 + 49, 0x100 + 40);
    let error = |mut ends| shake(&mut ends).err();
    assert_eq!(error(ends(3, None, None)), Some(access_denied));
    assert_eq!(error(ends(1, Some(3), Some(2))), Some(access_denied));
    assert_eq!(error(ends(1, None, Some(2))), Some(handshake_failure));
}

#[test]
fn only_quic_version_1_is_answered() {
    let (config, id) = (answerer(identity(1), None), ConnectionId::new(&[0; 8]));
    assert!(config.initial_keys(1, &id).is_ok());
    assert!(config.initial_keys(0xff00_001d, &id).is_err());
}

#[test]
fn the_hybrid_secret_is_ml_kem_and_then_x25519() {
    let kem = DecapsulationKey::generate(&ML_KEM_768).unwrap();
    let curve = PrivateKey::generate(&X25519).unwrap();
    let key = kem.encapsulation_key().unwrap().key_bytes().unwrap();
    let offered = [key.as_ref(), curve.compute_public_key().unwrap().as_ref()].concat();

    let answer = Hybrid.start_and_complete(&offered).unwrap();
    let (ciphertext, point) = answer.pub_key.split_at(1088);
    let first = kem.decapsulate(ciphertext.into()).unwrap();
    let point = UnparsedPublicKey::new(&X25519, point);
    let second = agreement::agree(&curve, point, (), |secret| Ok(secret.to_vec())).unwrap();
    assert_eq!(
        answer.secret.secret_bytes(),
        [first.as_ref(), &second].concat()
    );
}

#[test]
fn a_share_of_the_wrong_length_or_with_a_zero_point_is_refused() {
    let spoilt = |share: &[u8]| {
        let zero_point = [&share[..share.len() - 32], &[0; 32]].concat();
        [
            vec![],
            share[1..].to_vec(),
            [share, &[9]].concat(),
            zero_point,
        ]
    };
    let offer = Hybrid.start().unwrap();
    for share in spoilt(offer.pub_key()) {
        assert!(Hybrid.start_and_complete(&share).is_err());
    }
    for share in spoilt(&Hybrid.start_and_complete(offer.pub_key()).unwrap().pub_key) {
        assert!(Hybrid.start().unwrap().complete(&share).is_err());
    }
}
