use super::*;

const PATTERNS: [Pattern; 3] = [Pattern::XkPsk3, Pattern::Nk, Pattern::Nx];

/// What the initiator believes, where it may differ from what the responder has.
#[derive(Clone, Copy)]
struct Belief {
    prologue: &'static [u8],
    responder: [u8; 32],
    psk: u8,
}

fn truth() -> Belief {
    Belief {
        prologue: b"prologue",
        responder: *ExchangeSecret::new(&secret(2)).public(),
        psk: 3,
    }
}

fn sides(pattern: Pattern, belief: Belief) -> [Handshake; 2] {
    let rng = &mut rng();
    let [initiator, responder] = [1, 2].map(|byte| ExchangeSecret::new(&secret(byte)));
    let ours = HandshakeKeys {
        prologue: belief.prologue,
        local: (pattern == Pattern::XkPsk3).then_some(&initiator),
        remote: (pattern != Pattern::Nx).then_some(&belief.responder),
        psk: Some(&secret(belief.psk)),
    };
    let theirs = HandshakeKeys {
        prologue: truth().prologue,
        local: Some(&responder),
        remote: None,
        psk: Some(&secret(truth().psk)),
    };
    [
        Handshake::initiator(rng, pattern, ours),
        Handshake::responder(rng, pattern, theirs),
    ]
}

/// Runs a handshake. `before` sees each message, and its turn, ahead of its reader.
fn run(
    pattern: Pattern,
    belief: Belief,
    before: impl Fn(usize, &[u8], &mut Handshake),
) -> Result<[Handshake; 2], Rejected> {
    let mut sides = sides(pattern, belief);
    for turn in 0..2 + usize::from(pattern == Pattern::XkPsk3) {
        let message = sides[turn % 2].write(b"payload")?;
        let reader = &mut sides[1 - turn % 2];
        before(turn, &message, reader);
        assert_eq!(reader.read(&message)?, b"payload");
    }
    Ok(sides)
}

fn succeeds(pattern: Pattern, belief: Belief) -> bool {
    run(pattern, belief, |_, _, _| {}).is_ok()
}

#[test]
fn both_sides_end_with_the_same_two_keys() {
    for pattern in PATTERNS {
        let sides = run(pattern, truth(), |_, _, _| {}).unwrap();
        assert_eq!(sides[0].remote_static(), Some(truth().responder));
        assert_eq!(
            sides[1].remote_static().is_some(),
            pattern == Pattern::XkPsk3
        );
        let [ours, theirs] = sides.map(|side| side.finish().unwrap());
        assert_eq!(ours.send.expose(), theirs.receive.expose());
        assert_eq!(ours.receive.expose(), theirs.send.expose());
        assert_ne!(ours.send.expose(), ours.receive.expose());
    }
}

#[test]
fn another_prologue_responder_or_pre_shared_key_fails() {
    let responder = *ExchangeSecret::new(&secret(9)).public();
    for pattern in PATTERNS {
        assert!(!succeeds(
            pattern,
            Belief {
                prologue: b"other",
                ..truth()
            }
        ));
        assert_eq!(
            succeeds(
                pattern,
                Belief {
                    responder,
                    ..truth()
                }
            ),
            pattern == Pattern::Nx
        );
    }
    assert!(!succeeds(Pattern::XkPsk3, Belief { psk: 9, ..truth() }));
}

#[test]
fn a_responder_key_of_low_order_gives_no_message() {
    for pattern in [Pattern::XkPsk3, Pattern::Nk] {
        let [mut initiator, _] = sides(
            pattern,
            Belief {
                responder: [0; 32],
                ..truth()
            },
        );
        assert_eq!(initiator.write(&[]), Err(Rejected));
    }
}

#[test]
fn altered_and_cut_messages_are_refused_and_the_real_one_still_reads() {
    for pattern in PATTERNS {
        let forge = |turn, message: &[u8], reader: &mut Handshake| {
            // Nothing protects the first message to a responder who is not known yet.
            if (pattern, turn) != (Pattern::Nx, 0) {
                let cuts = (0..message.len()).map(|len| message[..len].to_vec());
                for forged in alterations(message).chain(cuts) {
                    assert!(reader.read(&forged).is_err(), "{pattern:?} {turn}");
                }
            }
        };
        assert!(run(pattern, truth(), forge).is_ok(), "{pattern:?}");
    }
}

#[test]
fn an_unfinished_handshake_gives_no_keys() {
    let [mut initiator, _] = sides(Pattern::Nk, truth());
    initiator.write(&[]).unwrap();
    assert!(initiator.finish().is_err());
}
