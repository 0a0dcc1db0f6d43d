//! Entries, and the exchanges that carry them.

use orthant_wire::Proof;
use orthant_wire::store::{
    Answer, Ask, Attribute, CHUNK_LEN, Chunk, Envelope, Header, Inline, Item, Location,
    MAX_ATTRIBUTES, MAX_BODY, MAX_EXCHANGE, MAX_KNOWN, MAX_REFERRALS, MAX_SUMMARIES, Page, Query,
    Refusal, Reply, Request, StoreMessage, Summary,
};

use super::Draw;

impl Draw<'_> {
    /// A neighbour's offer.
    pub fn offer(&mut self) -> StoreMessage {
        StoreMessage::Offer(self.summaries())
    }

    /// The payload of a routed message on a storage port. What is sealed is noise.
    pub fn envelope(&mut self) -> Envelope {
        match self.below(7) {
            5 => Envelope::Price(self.number() as u32, self.price()),
            6 => Envelope::Payment(self.array(), self.number() as u32, Proof(self.number())),
            0 => Envelope::Request(self.request()),
            1 => Envelope::Reply(self.reply()),
            2 => Envelope::Offer(self.summaries()),
            3 => Envelope::SealedRequest {
                ephemeral: self.array(),
                sealed: self.bytes(MAX_EXCHANGE),
            },
            _ => Envelope::SealedReply(self.bytes(MAX_EXCHANGE)),
        }
    }

    /// What a reader or writer asks.
    pub fn request(&mut self) -> Request {
        let (header, body) = self.entry();
        let Header {
            location,
            digest,
            signer,
            ..
        } = header;
        let ask = match self.below(6) {
            0 => Ask::List {
                query: Query {
                    location,
                    signer: self.flag().then_some(signer),
                    criteria: self.attributes(),
                },
                from: self.array(),
            },
            1 => Ask::Fetch {
                location,
                digest,
                chunks: self.number(),
            },
            2 => Ask::Put {
                body: self.inline(&body),
                header,
            },
            3 => Ask::Chunk(self.chunk(digest, &body)),
            4 => Ask::Reserve {
                header,
                expected: self.number(),
            },
            _ => Ask::Release(header),
        };
        Request {
            known: self.list(MAX_KNOWN, Self::array),
            ask,
        }
    }

    /// What a holder answers.
    pub fn reply(&mut self) -> Reply {
        use Refusal::{Denied, Disk, Full, Invalid, TooFar};
        let (header, body) = self.entry();
        let answer = match self.below(10) {
            0 | 1 => Answer::Page(Page {
                clock: if self.flag() {
                    self.number()
                } else {
                    header.issued
                },
                from: if self.rarely() {
                    header.signer
                } else {
                    [0; 32]
                },
                next: self.rarely().then_some(header.signer),
                items: self.list(3, |draw| {
                    let (header, body) = draw.entry();
                    Item {
                        header,
                        remaining: draw.number() as u32,
                        body: draw.inline(&body),
                    }
                }),
            }),
            2 => Answer::Chunk(self.chunk(header.digest, &body)),
            3 => Answer::Gone(header.digest),
            4 => Answer::Need(self.number()),
            5 if self.rarely() => Answer::StoredAt(self.number()),
            5 => Answer::Stored,
            6 => Answer::Reserved,
            7 => Answer::Conflict(header),
            8 => Answer::Clock(self.number()),
            _ => Answer::Refused([TooFar, Full, Denied, Invalid, Disk][self.below(5)]),
        };
        let referrals = if self.rarely() {
            self.list(MAX_REFERRALS, Self::contact)
        } else {
            Vec::new()
        };
        Reply { referrals, answer }
    }

    /// A known entry, which may have been tampered with, or one that no one signed.
    pub fn entry(&mut self) -> (Header, Vec<u8>) {
        if let Some((mut header, body)) = self.one_of(|known| &known.entries) {
            let mut body = body.to_vec();
            match self.byte() % 32 {
                28 => header.sequence = self.number(),
                29 => header.issued = self.number(),
                30 => header.location.key = self.id(),
                31 => body.iter_mut().for_each(|byte| *byte ^= 1),
                _ => {}
            }
            return (header, body);
        }
        let deleted = self.rarely();
        let header = Header {
            location: Location {
                key: self.id(),
                shared: self.flag(),
            },
            signer: self.array(),
            sequence: self.number(),
            issued: self.number(),
            lifetime: self.number() as u32,
            deleted,
            attributes: self.attributes(),
            length: if deleted {
                0
            } else {
                self.number().min(MAX_BODY as u64) as u32
            },
            digest: self.array(),
            signature: self.array(),
        };
        (header, self.bytes(CHUNK_LEN))
    }

    fn summaries(&mut self) -> Vec<Summary> {
        self.list(MAX_SUMMARIES, |draw| Summary {
            location: draw.entry().0.location,
            digest: draw.array(),
            spread: draw.byte(),
        })
    }

    fn attributes(&mut self) -> Vec<Attribute> {
        let values = self.list(MAX_ATTRIBUTES, |draw| char::from(draw.byte()));
        let pair = |(name, value): (char, char)| Attribute {
            name: name.into(),
            value: value.into(),
        };
        ('a'..).zip(values).map(pair).collect()
    }

    fn inline(&mut self, body: &[u8]) -> Option<Inline> {
        (!self.rarely() && body.len() <= CHUNK_LEN).then(|| Inline(body.to_vec()))
    }

    fn chunk(&mut self, digest: [u8; 32], body: &[u8]) -> Chunk {
        let pieces: Vec<&[u8]> = body.chunks(CHUNK_LEN).collect();
        let place = self.below(pieces.len().max(1));
        Chunk {
            digest,
            index: if self.rarely() {
                self.byte()
            } else {
                place as u8
            },
            bytes: pieces.get(place).copied().unwrap_or_default().to_vec(),
        }
    }
}
