//! Circuit messages, the commands in cells, and descriptors.

use orthant_wire::circuit::{
    Cell, CircuitId, CircuitMessage, Command, Counts, Descriptor, FlowId, Gateway, GatewayList,
    HopNumber, MAX_AUTHORISED, MAX_GATEWAYS, Token,
};
use orthant_wire::{MAX_PAYLOAD, MAX_TUNNELLED, Price, Proof};

use super::Draw;

impl Draw<'_> {
    /// A message between neighbours in a circuit.
    pub fn circuit(&mut self) -> CircuitMessage {
        use CircuitMessage as C;
        let number = self.number();
        let (id, flow) = (CircuitId(number as u32), FlowId(number));
        match self.below(13) {
            0 => C::Create(id, self.array()),
            1 => C::Created(id, self.array()),
            2 => C::Forward(id, self.cell()),
            3 => C::Backward(id, self.cell()),
            4 => C::Close(id),
            5 => C::Closed(id),
            6 => C::ToGateway(flow, self.token(), self.bytes(MAX_PAYLOAD)),
            7 => C::FromGateway(flow, self.bytes(MAX_PAYLOAD)),
            8 => C::GatewayGone(flow),
            9 => C::Offer(id, self.hop_number(), Box::new(self.array())),
            11 => C::Price(id, self.price()),
            12 => C::PaidOffer(
                id,
                self.hop_number(),
                Box::new(self.array()),
                Proof(self.number()),
            ),
            _ => C::Answer(id, Box::new(self.array())),
        }
    }

    /// The content of a cell.
    pub fn command(&mut self) -> Command {
        match self.below(20) {
            0 => Command::Extend(self.contact(), self.array()),
            1 => Command::Extended(self.array()),
            2 => Command::ExtendFailed,
            3 => Command::Ping,
            4 => Command::Pong,
            5 => Command::Tunnel(self.bytes(MAX_TUNNELLED)),
            6 => Command::Listen,
            7 => Command::Listening(self.token()),
            8 => Command::Flow(FlowId(self.number()), self.bytes(MAX_PAYLOAD)),
            9 => Command::Attach(self.gateway()),
            10 => Command::Attached,
            11 => Command::Detached,
            12 => Command::Data(self.bytes(MAX_PAYLOAD)),
            13 => Command::NextHop(self.contact()),
            14 => Command::Offer(Box::new(self.array())),
            15 => Command::Count(self.number() as u32),
            16 => Command::Counted(Counts {
                asked: self.number() as u32,
                received: self.number() as u32,
                sent: self.number() as u32,
            }),
            18 => Command::Price(self.price()),
            19 => Command::PaidOffer(Box::new(self.array()), Proof(self.number())),
            _ => Command::Answer(Box::new(self.array())),
        }
    }

    /// What a node under load asks for.
    pub fn price(&mut self) -> Price {
        Price {
            seed: self.array(),
            effort: self.number(),
        }
    }

    /// A relay and a token, which need not belong together.
    pub fn gateway(&mut self) -> Gateway {
        Gateway {
            relay: self.contact(),
            token: self.token(),
        }
    }

    /// An open or a restricted descriptor.
    pub fn descriptor(&mut self) -> Descriptor {
        match self.flag() {
            false => Descriptor::Open(GatewayList(self.list(MAX_GATEWAYS, Self::gateway))),
            true => Descriptor::Restricted {
                ephemeral: self.array(),
                keys: self.list(MAX_AUTHORISED, Self::array),
                gateways: self.bytes(MAX_PAYLOAD),
            },
        }
    }

    fn hop_number(&mut self) -> HopNumber {
        let numbers = std::iter::successors(Some(HopNumber::FIRST), |number| number.next());
        numbers
            .take(1 + self.below(4))
            .last()
            .unwrap_or(HopNumber::FIRST)
    }

    fn cell(&mut self) -> Box<Cell> {
        Box::new(Cell {
            header: self.array(),
            body: self.array(),
        })
    }

    fn token(&mut self) -> Token {
        self.one_of(|known| &known.tokens)
            .unwrap_or_else(|| self.array())
    }
}
