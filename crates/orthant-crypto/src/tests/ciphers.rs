use super::*;

#[test]
fn a_hash_depends_on_its_context_and_on_where_its_parts_are_cut() {
    let mut digests = vec![
        hash("one", &[b"ab", b"c"]),
        hash("two", &[b"ab", b"c"]),
        hash("one", &[b"a", b"bc"]),
        hash("one", &[b"abc"]),
        hash("one", &[b"abc", b""]),
    ];
    digests.sort();
    digests.dedup();
    assert_eq!(digests.len(), 5);
}

#[test]
fn a_short_mac_is_the_start_of_a_long_one() {
    let (short, long) = (secret(1).mac::<16>(b"x"), secret(1).mac::<40>(b"x"));
    assert!(same_bytes(&short, &long[..16]));
    assert!(!same_bytes(&short, &long));
    assert!(!same_bytes(&short, &secret(2).mac::<16>(b"x")));
}

#[test]
fn the_cell_cipher_is_aes_256_gcm() {
    // Test case 14 of McGrew and Viega, "The Galois/Counter Mode of Operation".
    let mut cell = [0; 16];
    let tag = CellKey::new(&secret(0)).seal(0, &[], &mut cell);
    assert_eq!(
        u128::from_be_bytes(cell),
        0xcea7403d4d606b6e074ec5d3baf39d18
    );
    assert_eq!(u128::from_be_bytes(tag), 0xd0d1c8a799996bf0265b98b5d48ab919);
}

#[test]
fn a_cell_opens_only_with_its_own_counter_header_and_tag() {
    let key = CellKey::new(&secret(1));
    let mut cell = *b"a cell";
    let tag = key.seal(7, b"header", &mut cell);
    let open = |counter, header: &[u8], cell: &[u8], tag: &[u8]| {
        let mut cell = cell.to_vec();
        key.open(counter, header, &mut cell, tag).map(|()| cell)
    };
    assert_eq!(open(7, b"header", &cell, &tag).unwrap(), b"a cell");
    assert_eq!(open(7 | 1 << 32, b"header", &cell, &tag), Err(Rejected));
    assert_eq!(open(7, b"other", &cell, &tag), Err(Rejected));
    assert!(alterations(&cell).all(|cell| open(7, b"header", &cell, &tag).is_err()));
    assert!(alterations(&tag).all(|tag| open(7, b"header", &cell, &tag).is_err()));
    assert!((0..TAG_LEN).all(|len| open(7, b"header", &cell, &tag[..len]).is_err()));
}

#[test]
fn a_sealed_message_has_a_fresh_nonce_and_opens_only_unchanged() {
    let (rng, key) = (&mut rng(), &secret(1));
    let sealed = seal(rng, key, b"for", b"text");
    assert_eq!(sealed.len(), 4 + SEAL_OVERHEAD);
    assert_ne!(sealed[..24], seal(rng, key, b"for", b"text")[..24]);
    assert_eq!(open(key, b"for", &sealed).unwrap(), b"text");
    assert_eq!(open(key, b"other", &sealed), Err(Rejected));
    assert_eq!(open(&secret(2), b"for", &sealed), Err(Rejected));
    assert!(alterations(&sealed).all(|sealed| open(key, b"for", &sealed).is_err()));
    assert!((0..sealed.len()).all(|len| open(key, b"for", &sealed[..len]).is_err()));
}
