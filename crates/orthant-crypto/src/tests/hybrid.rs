use super::*;

fn keys(psk: &Secret) -> HandshakeKeys<'_> {
    HandshakeKeys {
        prologue: b"prologue",
        psk: Some(psk),
        ..HandshakeKeys::default()
    }
}

/// Each has the same X25519 key.
fn initiator(kem: KemSecret) -> HybridInitiator {
    HybridInitiator::new(&mut rng(), Pattern::NnPsk2, keys(&secret(3)), kem).unwrap()
}

fn answer(initiator: &HybridInitiator, signer: u8, psk: u8) -> (Handshake, Vec<u8>) {
    let (psk, offer) = (secret(psk), initiator.offer());
    answer_offer(
        &mut rng(),
        Pattern::NnPsk2,
        keys(&psk),
        &identity(signer),
        offer,
        b"payload",
    )
    .unwrap()
}

#[test]
fn no_altered_or_foreign_answer_is_read_or_spoils_the_true_one() {
    let (mut ours, responder) = (initiator(KemSecret::generate()), identity(2).public());
    let (theirs, right) = answer(&ours, 2, 3);
    let wrong = [
        answer(&ours, 9, 3).1,
        answer(&ours, 2, 9).1,
        answer(&initiator(KemSecret::generate()), 2, 3).1,
        right[..100].to_vec(),
    ];
    for wrong in alterations(&right).step_by(7).chain(wrong) {
        assert_eq!(ours.read(&responder, &wrong), Err(Rejected));
    }
    assert_eq!(ours.read(&responder, &right).unwrap(), b"payload");
    let [ours, theirs] = [ours.into_noise(), theirs].map(|side| side.finish().unwrap());
    assert_eq!(ours.send.expose(), theirs.receive.expose());
}

#[test]
fn every_x25519_secret_together_does_not_open_an_answer() {
    let kem = KemSecret::generate().to_bytes();
    let ours = initiator(KemSecret::from_bytes(&kem).unwrap());
    let (_, answer) = answer(&ours, 2, 3);
    // The same X25519 secret and public ML-KEM key, with one half of the ML-KEM secret gone.
    let mut broken = kem.to_vec();
    broken[..576].fill(0);
    let mut onlooker = initiator(KemSecret::from_bytes(&broken).unwrap());
    assert_eq!(onlooker.offer(), ours.offer());
    assert_eq!(onlooker.read(&identity(2).public(), &answer), Err(Rejected));
}

#[test]
fn an_ml_kem_key_that_is_out_of_range_is_refused() {
    let psk = secret(3);
    let mut noise = Handshake::initiator(&mut rng(), Pattern::NnPsk2, keys(&psk));
    let offer = noise
        .write(&[0xff; orthant_wire::KEM_KEY_LEN])
        .unwrap()
        .try_into()
        .unwrap();
    assert!(
        answer_offer(
            &mut rng(),
            Pattern::NnPsk2,
            keys(&psk),
            &identity(2),
            &offer,
            &[]
        )
        .is_err()
    );
}

#[test]
fn a_key_is_of_low_order_just_if_an_exchange_with_it_fails() {
    let ours = ExchangeSecret::new(&secret(1));
    let torsion = curve25519_dalek::constants::EIGHT_TORSION.map(|point| point.to_montgomery().0);
    let mut minus_one = [0xff; 32];
    (minus_one[0], minus_one[31]) = (0xec, 0x7f);
    for key in torsion
        .into_iter()
        .chain([minus_one, *ours.public(), [2; 32]])
    {
        assert_eq!(is_low_order(&key), ours.agree(&key).is_err());
    }
}
