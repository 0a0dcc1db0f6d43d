//! The datagrams of a link.
