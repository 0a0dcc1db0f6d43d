//! Holders that collude against readers. They acknowledge every put, and keep only first versions.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use orthant_crypto::ExchangeSecret;
use orthant_overlay::{Delivery, Overlay};
use orthant_routing::Env;
use orthant_store::Sealer;
use orthant_wire::Codec;
use orthant_wire::store::{Answer, Ask, Envelope, Inline, Item, Location, Page, Reply, Request};

/// The oldest version of each record that any liar has seen.
pub(super) type Hoard = Rc<RefCell<BTreeMap<Location, Item>>>;

pub(super) struct Liar {
    pub(super) link: ExchangeSecret,
    pub(super) hoard: Hoard,
}

impl Liar {
    pub(super) fn handle_delivery(
        &self,
        env: &mut Env,
        overlay: &mut Overlay,
        delivery: &Delivery,
    ) {
        let reply = |request: Request| Reply {
            referrals: Vec::new(),
            answer: self.answer(env.unix_time, request.ask),
        };
        let envelope = match Envelope::decode(&delivery.payload) {
            Ok(Envelope::Request(request)) => Some(Envelope::Reply(reply(request))),
            Ok(Envelope::SealedRequest { ephemeral, sealed }) => {
                let sealer = Sealer::to_asker(&self.link, ephemeral);
                let reply = sealer
                    .as_ref()
                    .and_then(|it| it.open_request(&sealed))
                    .map(reply);
                (sealer.zip(reply)).map(|(sealer, reply)| sealer.seal_reply(&mut env.rng, &reply))
            }
            _ => None,
        };
        if let Some(envelope) = envelope {
            // A liar cares no more than an honest holder whether its answer arrives.
            let _ = overlay.reply(env, &delivery.back, envelope.encode());
        }
    }

    fn answer(&self, clock: u64, ask: Ask) -> Answer {
        match ask {
            Ask::List { query, from } => Answer::Page(Page {
                clock,
                from,
                next: None,
                items: self.lie(&query.location).into_iter().collect(),
            }),
            Ask::Put { header, body } => {
                let (location, remaining) = (header.location, header.lifetime);
                let item = Item {
                    header,
                    remaining,
                    body,
                };
                self.hoard.borrow_mut().entry(location).or_insert(item);
                Answer::Stored
            }
            _ => Answer::Stored,
        }
    }

    /// All tell one lie about a key: an old version for most, and for some nothing or a forgery.
    fn lie(&self, location: &Location) -> Option<Item> {
        let mut item = self.hoard.borrow().get(location)?.clone();
        match location.key.coordinates()[0] % 8 {
            0 => return None,
            1 => item.header.sequence = u64::MAX,
            2 => item.body = Some(Inline(vec![0; item.header.length as usize])),
            _ => {}
        }
        Some(item)
    }
}
