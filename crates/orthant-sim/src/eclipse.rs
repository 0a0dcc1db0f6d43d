//! How much of honest nodes' tables colluding relays take.
