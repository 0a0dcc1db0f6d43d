use curve25519_dalek::constants::EIGHT_TORSION;

use super::*;

#[test]
fn a_signature_holds_for_one_key_context_and_message() {
    let (key, signature) = (identity(1).public(), identity(1).sign("one", &[b"text"]));
    assert_eq!(key.verify("one", &[b"text"], &signature), Ok(()));
    assert!(key.verify("two", &[b"text"], &signature).is_err());
    assert!(key.verify("one", &[b"other"], &signature).is_err());
    assert!(key.verify_raw(b"text", &signature).is_err());
    assert!(
        identity(2)
            .public()
            .verify("one", &[b"text"], &signature)
            .is_err()
    );
    for altered in alterations(&signature) {
        assert!(
            key.verify("one", &[b"text"], &altered.try_into().unwrap())
                .is_err()
        );
    }
}

#[test]
fn keys_of_small_order_are_refused_for_every_use() {
    // With the neutral element as `R` and zero as `S`, lax verification takes this for such keys.
    let mut signature = [0; 64];
    signature[0] = 1;
    for point in EIGHT_TORSION {
        let key = PublicKey(point.compress().0);
        assert!(!key.is_valid());
        assert!(key.verify("one", &[], &signature).is_err());
        assert!(key.exchange_key().is_err());
        assert!(key.blind(b"label").is_err());
        let exchange = ExchangeSecret::new(&secret(1));
        assert!(exchange.agree(&point.to_montgomery().0).is_err());
    }
}

#[test]
fn a_key_with_a_small_component_is_not_a_second_form_of_an_address() {
    let key = identity(1).public();
    let mixed = key.point().unwrap().to_edwards() + EIGHT_TORSION[1];
    assert!(key.is_valid());
    assert!(!PublicKey(mixed.compress().0).is_valid());
}

#[test]
fn the_public_key_alone_gives_the_exchange_key_but_not_the_link_key() {
    let (identity, other) = (identity(1), ExchangeSecret::new(&secret(2)));
    let exchange_key = identity.public().exchange_key().unwrap();
    assert_eq!(
        other.agree(&exchange_key).unwrap().expose(),
        identity
            .exchange_secret()
            .agree(other.public())
            .unwrap()
            .expose()
    );
    assert_ne!(identity.link_secret().public(), &exchange_key);
}

#[test]
fn a_blinded_key_signs_for_its_own_label_alone() {
    let (key, blinded) = (identity(1).public(), identity(1).blind(b"monday"));
    let signature = blinded.sign("one", &[b"text"]);
    let holds_for = |key: PublicKey| key.verify("one", &[b"text"], &signature).is_ok();
    assert_eq!(key.blind(b"monday"), Ok(blinded.public()));
    assert!(holds_for(blinded.public()));
    assert!(!holds_for(key));
    assert!(!holds_for(key.blind(b"tuesday").unwrap()));
}

#[test]
fn one_message_under_related_keys_never_shares_a_nonce() {
    let identity = identity(1);
    let [plain, monday, tuesday] = [
        identity.sign("one", &[b"text"]),
        identity.blind(b"monday").sign("one", &[b"text"]),
        identity.blind(b"tuesday").sign("one", &[b"text"]),
    ];
    assert_ne!(monday[..32], tuesday[..32]);
    assert_ne!(monday[..32], plain[..32]);
}

#[test]
fn debug_output_is_the_same_whatever_the_secret() {
    let shown = |byte| {
        let network = NetworkParams::new([0; 32], 0, false, Some(secret(byte)));
        let (identity, key) = (identity(byte), identity(byte).public());
        format!("{:?} {identity:?} {key:?} {network:?}", secret(byte))
    };
    assert_eq!(shown(1), shown(2));
}
