//! Routed messages and the relay view, on the virtual network.

mod anonymous;
mod hostile;
mod ladder;
mod one_way;
mod registered;
mod slow;
mod support;
mod view;
mod view_protocol_1;
mod view_sources;
