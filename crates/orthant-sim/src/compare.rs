//! Other overlays beside HyCube.
