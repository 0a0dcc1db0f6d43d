//! What users and nodes keep on disk.

/// What the crate root exports.
pub(crate) mod public {}
