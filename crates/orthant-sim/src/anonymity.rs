//! How often hostile relays can name a sender.
