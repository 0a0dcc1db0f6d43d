//! Every Orthant layer joined into one state machine.
//!
//! [`Stack`] speaks typed messages to peers, and is what the simulator drives. [`Machine`] adds the
//! links and speaks datagrams, and is what a real node drives. [`envelope`] protects what a session
//! sends over a [`Channel`].
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod channel;
pub mod envelope;
mod machine;
mod stack;
pub mod tls;
mod view;

pub use channel::{Channel, ChannelError, RouteKind};
pub use machine::Machine;
pub use stack::{Event, Outgoing, Stack, StackConfig};
pub use view::ViewAsRelays;
