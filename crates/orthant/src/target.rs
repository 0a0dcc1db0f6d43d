//! Whom a request is for, and how it gets there.
