//! Delivery past relays that drop what they should forward.
