//! Routed messages and the relay view, on the virtual network.

mod anonymous;
mod one_way;
mod registered;
mod support;
mod view;
