//! Messages that travel hop by hop toward a key, and what comes back along their routes.

use orthant_routing::{Id, RouteState};

use crate::{Codec, MAX_PAYLOAD, Reader, WireError, Writer};

/// The highest rung of the retry ladder.
pub const MAX_ATTEMPT: u8 = 15;

const FORWARD: u8 = 1;
const BACK: u8 = 2;
const BROKEN: u8 = 3;

const FRESH: u8 = 0;
const ON_COURSE: u8 = 1;
const WALKING: u8 = 2;

const TWO_WAY: u8 = 0;
const ONE_WAY: u8 = 1;
const STEERABLE: u8 = 2;

const EXACT: u8 = 0x10;
const ANONYMOUS: u8 = 0x20;
const SECURE: u8 = 0x40;
const UNASSIGNED: u8 = 0x80;

/// A registered route's name on one link, chosen by the end that is nearer to the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u64);

/// An opening walk's name on one link. It decides the next step, and lasts for an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Strand(pub u64);

/// A message on a route, in either direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoutedMessage {
    /// Toward the key.
    Forward(Forward),
    /// Toward the sender. It has no counter, so it does not show how far it has come.
    Back {
        /// The route.
        label: Label,
        /// A reply or an acknowledgement.
        payload: Vec<u8>,
    },
    /// The route leads nowhere. It says neither where nor why.
    Broken {
        /// The route.
        label: Label,
    },
}

impl RoutedMessage {
    /// What tells this message's route from the others on its link, for fair queueing.
    pub fn lane(&self) -> u64 {
        match self {
            Self::Forward(forward) => forward.label.map_or(0, |label| label.0),
            Self::Back { label, .. } | Self::Broken { label } => label.0,
        }
    }
}

/// A message on its way to a key. Each carries all that is needed to set up its route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    /// Present if the route is to be registered.
    pub label: Option<Label>,
    /// What the sender asked for.
    pub heading: Heading,
    /// Absent from a client, and during the opening walk.
    pub course: Option<Course>,
    /// Present only during the opening walk, so never beside a course.
    pub strand: Option<Strand>,
    /// At most [`MAX_PAYLOAD`] bytes.
    pub payload: Vec<u8>,
}

/// The part of the header that is the same on every hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heading {
    /// Where the message goes.
    pub key: Id,
    /// The service that takes it at the end. Two-way and one-way messages number their ports apart.
    pub port: u16,
    /// How it is delivered.
    pub kind: Kind,
    /// Only the relay whose ID is the key may take it.
    pub exact: bool,
    /// No hop may learn the sender or count the hops.
    pub anonymous: bool,
    /// Only secure tables may be used, whatever the attempt.
    pub secure: bool,
    /// The rung of the retry ladder, up to [`MAX_ATTEMPT`].
    pub attempt: u8,
}

/// How a message is delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One of many on a route that stays open.
    TwoWay,
    /// An application's message, delivered once for this random number, and acknowledged if it has a label.
    OneWay(u64),
    /// The same, but applications on the way may change it. It never has a label.
    Steerable(u64),
}

/// The part of the header that HyCube routing updates on every hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Course {
    /// The state of next-hop choice.
    pub state: RouteState,
    /// How many more hops are allowed.
    pub ttl: u8,
    /// A point to pass on the way.
    pub detour: Option<Id>,
    /// Never present on an anonymous route.
    pub trace: Option<Trace>,
}

/// What an open route shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trace {
    /// The hops between relays so far.
    pub hops: u8,
    /// The relay that claims to have sent the message; none for a client.
    pub sender: Option<Id>,
}

impl Codec for RoutedMessage {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Forward(forward) => writer.u8(FORWARD).value(forward),
            Self::Back { label, payload } => writer.u8(BACK).value(label).bytes(payload),
            Self::Broken { label } => writer.u8(BROKEN).value(label),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match reader.u8("kind")? {
            FORWARD => Self::Forward(Forward::read(reader)?),
            BACK => Self::Back {
                label: Label::read(reader)?,
                payload: reader.rest(MAX_PAYLOAD, "payload")?.to_vec(),
            },
            BROKEN => Self::Broken {
                label: Label::read(reader)?,
            },
            _ => return Err(WireError::Invalid { field: "kind" }),
        })
    }
}

impl Codec for Label {
    fn write(&self, writer: &mut Writer) {
        writer.u64(self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.u64("label").map(Self)
    }
}

impl Codec for Forward {
    fn write(&self, writer: &mut Writer) {
        writer.option(&self.label).value(&self.heading);
        match (&self.course, self.strand) {
            (Some(course), _) => writer.u8(ON_COURSE).value(course),
            (None, Some(strand)) => writer.u8(WALKING).u64(strand.0),
            (None, None) => writer.u8(FRESH),
        };
        writer.bytes(&self.payload);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let label = reader.option("label")?;
        let heading = Heading::read(reader)?;
        let (course, strand) = match reader.u8("stage")? {
            FRESH => (None, None),
            ON_COURSE => (Some(Course::read(reader)?), None),
            WALKING if heading.anonymous => (None, Some(Strand(reader.u64("strand")?))),
            _ => return Err(WireError::Invalid { field: "stage" }),
        };
        let label_fits = match heading.kind {
            Kind::TwoWay => label.is_some(),
            Kind::OneWay(_) => true,
            Kind::Steerable(_) => label.is_none(),
        };
        if !label_fits {
            return Err(WireError::Invalid { field: "label" });
        }
        if course.is_some_and(|course| course.trace.is_some() == heading.anonymous) {
            return Err(WireError::Invalid { field: "trace" });
        }
        let payload = reader.rest(MAX_PAYLOAD, "payload")?.to_vec();
        Ok(Self {
            label,
            heading,
            course,
            strand,
            payload,
        })
    }
}

impl Codec for Heading {
    fn write(&self, writer: &mut Writer) {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let flags =
            flag(self.exact, EXACT) | flag(self.anonymous, ANONYMOUS) | flag(self.secure, SECURE);
        writer
            .id(&self.key)
            .u16(self.port)
            .u8(flags | self.attempt.min(MAX_ATTEMPT));
        match self.kind {
            Kind::TwoWay => writer.u8(TWO_WAY),
            Kind::OneWay(number) => writer.u8(ONE_WAY).u64(number),
            Kind::Steerable(number) => writer.u8(STEERABLE).u64(number),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let (key, port, flags) = (reader.id("key")?, reader.u16("port")?, reader.u8("flags")?);
        if flags & UNASSIGNED != 0 {
            return Err(WireError::Invalid { field: "flags" });
        }
        let kind = match reader.u8("delivery")? {
            TWO_WAY => Kind::TwoWay,
            ONE_WAY => Kind::OneWay(reader.u64("number")?),
            STEERABLE => Kind::Steerable(reader.u64("number")?),
            _ => return Err(WireError::Invalid { field: "delivery" }),
        };
        Ok(Self {
            key,
            port,
            kind,
            exact: flags & EXACT != 0,
            anonymous: flags & ANONYMOUS != 0,
            secure: flags & SECURE != 0,
            attempt: flags & MAX_ATTEMPT,
        })
    }
}

impl Codec for Course {
    fn write(&self, writer: &mut Writer) {
        writer
            .value(&self.state)
            .u8(self.ttl)
            .option(&self.detour)
            .option(&self.trace);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            state: RouteState::read(reader)?,
            ttl: reader.u8("ttl")?,
            detour: reader.option("detour")?,
            trace: reader.option("trace")?,
        })
    }
}

impl Codec for Trace {
    fn write(&self, writer: &mut Writer) {
        writer.u8(self.hops).option(&self.sender);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            hops: reader.u8("hops")?,
            sender: reader.option("sender")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MAX_MESSAGE, MAX_TUNNELLED, Message};

    const ID: Id = Id::from_coordinates([1, 2, 3, 4]);

    fn largest() -> Forward {
        let trace = Some(Trace {
            hops: 3,
            sender: Some(ID),
        });
        Forward {
            label: Some(Label(7)),
            heading: Heading {
                key: ID,
                port: 9,
                kind: Kind::OneWay(8),
                exact: true,
                anonymous: false,
                secure: true,
                attempt: MAX_ATTEMPT,
            },
            course: Some(Course {
                state: RouteState::new(ID),
                ttl: 32,
                detour: Some(ID),
                trace,
            }),
            strand: None,
            payload: vec![0xab; MAX_PAYLOAD],
        }
    }

    fn walking(anonymous: bool) -> Forward {
        Forward {
            heading: Heading {
                anonymous,
                ..largest().heading
            },
            course: None,
            strand: Some(Strand(5)),
            ..largest()
        }
    }

    #[test]
    fn the_largest_messages_fit_their_cells_and_read_back() {
        let back = RoutedMessage::Back {
            label: Label(7),
            payload: vec![0; MAX_PAYLOAD],
        };
        for (message, room) in [
            (RoutedMessage::Forward(largest()), MAX_MESSAGE),
            (
                RoutedMessage::Forward(Forward {
                    course: None,
                    ..largest()
                }),
                MAX_TUNNELLED,
            ),
            (RoutedMessage::Forward(walking(true)), MAX_MESSAGE),
            (back, MAX_TUNNELLED),
            (RoutedMessage::Broken { label: Label(7) }, MAX_TUNNELLED),
        ] {
            let message = Message::Routed(message);
            assert!(message.encode().len() <= room);
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }

    #[test]
    fn contradictory_headers_are_refused() {
        assert_eq!(
            Forward::decode(&walking(false).encode()),
            Err(WireError::Invalid { field: "stage" })
        );
        let mut traced = largest();
        traced.heading.anonymous = true;
        assert_eq!(
            Forward::decode(&traced.encode()),
            Err(WireError::Invalid { field: "trace" })
        );
        let mut steerable = largest();
        steerable.heading.kind = Kind::Steerable(1);
        assert_eq!(
            Forward::decode(&steerable.encode()),
            Err(WireError::Invalid { field: "label" })
        );
    }
}
