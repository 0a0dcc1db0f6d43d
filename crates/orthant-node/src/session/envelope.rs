//! The Noise envelope that hides a session from the relays of one channel.
//!
//! Each channel has its own handshake, keys and counters, and every datagram is padded to one length,
//! so that nothing on a new channel resembles the old one.

use orthant_crypto::{
    CellKey, ExchangeSecret, Handshake, HandshakeKeys, Pattern, PublicKey, Rejected, ReplayWindow,
    Secret, TAG_LEN, TransportKeys,
};
use orthant_routing::Random;
use orthant_wire::session::{
    COUNTER_LIMIT, HEADER_LEN, Header, Hello, Kind, MAX_CONTENT, SessionName, Welcome,
};
use orthant_wire::{Codec, MAX_PAYLOAD};
use zeroize::Zeroizing;

const PROLOGUE: &[u8] = b"orthant v1 envelope";
/// Ends the content; zeros follow.
const PADDING_MARK: u8 = 0x80;

/// The header of an envelope's datagram.
pub fn header_of(datagram: &[u8]) -> Option<Header> {
    Header::decode(datagram.get(..HEADER_LEN)?).ok()
}

/// Encrypts one direction's content.
pub struct Sealer {
    kind: Kind,
    key: CellKey,
    counters: std::ops::Range<u32>,
}

impl Sealer {
    fn new(kind: Kind, key: &Secret) -> Self {
        Self {
            kind,
            key: CellKey::new(key),
            counters: 0..COUNTER_LIMIT,
        }
    }

    /// The datagram, unless `content` is over [`MAX_CONTENT`] or the counters are used up.
    pub fn seal(&mut self, content: &[u8]) -> Option<Vec<u8>> {
        (content.len() <= MAX_CONTENT).then_some(())?;
        let counter = self.counters.next()?;
        let header = Header {
            kind: self.kind,
            counter,
        }
        .to_bytes();
        let mut datagram = Vec::with_capacity(MAX_PAYLOAD);
        datagram.extend_from_slice(&header);
        datagram.extend_from_slice(content);
        datagram.push(PADDING_MARK);
        datagram.resize(MAX_PAYLOAD - TAG_LEN, 0);
        let tag = self
            .key
            .seal(counter.into(), &header, &mut datagram[HEADER_LEN..]);
        datagram.extend_from_slice(&tag);
        Some(datagram)
    }
}

struct Opener {
    key: CellKey,
    window: ReplayWindow<64>,
}

impl Opener {
    fn new(key: &Secret) -> Self {
        Self {
            key: CellKey::new(key),
            window: ReplayWindow::default(),
        }
    }

    fn open<'a>(&mut self, header: Header, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let counter = header.counter.into();
        (datagram.len() == MAX_PAYLOAD && self.window.is_fresh(counter)).then_some(())?;
        let (body, tag) = datagram[HEADER_LEN..].split_last_chunk_mut::<TAG_LEN>()?;
        self.key.open(counter, &header.to_bytes(), body, tag).ok()?;
        self.window.record(counter);
        let mark = body
            .iter()
            .rposition(|&byte| byte != 0)
            .filter(|&at| body[at] == PADDING_MARK)?;
        Some(&body[..mark])
    }
}

/// One end of an envelope whose handshake is done.
pub struct Envelope {
    /// For what we send.
    pub sealer: Sealer,
    opener: Opener,
    early: Option<Box<Opener>>,
}

impl Envelope {
    fn new(keys: &TransportKeys, early: Option<&Secret>) -> Self {
        Self {
            sealer: Sealer::new(Kind::Data, &keys.send),
            opener: Opener::new(&keys.receive),
            early: early.map(Opener::new).map(Box::new),
        }
    }

    /// The content of an early or data datagram, decrypted in place just behind the header.
    ///
    /// Only a data datagram shows that the caller is really on this channel: the others can be replayed.
    pub fn open<'a>(&mut self, header: Header, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        match header.kind {
            Kind::Early => self.early.as_mut()?.open(header, datagram),
            Kind::Data => self
                .opener
                .open(header, datagram)
                .inspect(|_| self.early = None),
            _ => None,
        }
    }
}

/// A caller's handshake in progress.
pub struct Call {
    handshake: Handshake,
    /// The datagram to send until a welcome comes.
    pub hello: Vec<u8>,
    /// For content sent meanwhile, if the responder is known.
    pub early: Option<Sealer>,
}

impl Call {
    /// Calls the holder of `responder`, for a new session or to `resume` one.
    pub fn to_key(
        rng: &mut Random,
        responder: &PublicKey,
        session: SessionName,
        resume: bool,
    ) -> Result<Self, Rejected> {
        let remote = responder.exchange_key()?;
        let keys = HandshakeKeys {
            prologue: PROLOGUE,
            remote: Some(&remote),
            ..HandshakeKeys::default()
        };
        let mut handshake = Handshake::initiator(rng, Pattern::Nk, keys);
        let early_key = Secret::random(rng);
        let payload = Zeroizing::new(
            Hello {
                session,
                resume,
                early_key: *early_key.expose(),
            }
            .encode(),
        );
        let hello = Kind::Hello.datagram(&handshake.write(&payload)?);
        Ok(Self {
            handshake,
            hello,
            early: Some(Sealer::new(Kind::Early, &early_key)),
        })
    }

    /// Calls whoever the route ends at.
    pub fn to_anyone(rng: &mut Random) -> Result<Self, Rejected> {
        let mut handshake = Handshake::initiator(
            rng,
            Pattern::Nx,
            HandshakeKeys {
                prologue: PROLOGUE,
                ..HandshakeKeys::default()
            },
        );
        let hello = Kind::HelloAnyone.datagram(&handshake.write(&[])?);
        Ok(Self {
            handshake,
            hello,
            early: None,
        })
    }

    /// Reads a welcome datagram. After a failure the call can still take the real one.
    pub fn read_welcome(&mut self, datagram: &[u8]) -> Option<Welcome> {
        let welcome =
            Welcome::decode(&self.handshake.read(datagram.get(HEADER_LEN..)?).ok()?).ok()?;
        match &welcome {
            Welcome::Accepted(_, key)
                if PublicKey(*key).exchange_key().ok() != self.handshake.remote_static() =>
            {
                None
            }
            _ => Some(welcome),
        }
    }

    /// The envelope, once a welcome has been read.
    pub fn finish(self) -> Result<Envelope, Rejected> {
        Ok(Envelope::new(&self.handshake.finish()?, None))
    }
}

/// A hello that has been read and not yet answered.
pub struct Ring {
    handshake: Handshake,
    /// The session that the caller names, and whether it must exist. A call to anyone names none.
    pub session: Option<(SessionName, bool)>,
    early_key: Option<Secret>,
}

impl Ring {
    /// Reads either kind of hello, as the holder of `own`.
    pub fn read(rng: &mut Random, own: &ExchangeSecret, datagram: &[u8]) -> Option<Self> {
        let pattern = match header_of(datagram)?.kind {
            Kind::Hello => Pattern::Nk,
            Kind::HelloAnyone => Pattern::Nx,
            _ => return None,
        };
        let keys = HandshakeKeys {
            prologue: PROLOGUE,
            local: Some(own),
            ..HandshakeKeys::default()
        };
        let mut handshake = Handshake::responder(rng, pattern, keys);
        let payload = Zeroizing::new(handshake.read(&datagram[HEADER_LEN..]).ok()?);
        if pattern == Pattern::Nx {
            return payload.is_empty().then_some(Self {
                handshake,
                session: None,
                early_key: None,
            });
        }
        let hello = Hello::decode(&payload).ok()?;
        Some(Self {
            handshake,
            session: Some((hello.session, hello.resume)),
            early_key: Some(Secret::new(hello.early_key)),
        })
    }

    /// The welcome datagram, and our end of the envelope.
    pub fn answer(mut self, welcome: &Welcome) -> Result<(Vec<u8>, Envelope), Rejected> {
        let datagram = Kind::Welcome.datagram(&self.handshake.write(&welcome.encode())?);
        Ok((
            datagram,
            Envelope::new(&self.handshake.finish()?, self.early_key.as_ref()),
        ))
    }
}
