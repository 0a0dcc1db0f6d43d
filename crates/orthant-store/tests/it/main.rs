//! Whole networks of overlays and stores on a virtual clock.

mod disk;
mod hostile;
mod net;
mod quotas;
mod records;
mod replication;
mod thesis;
mod vectors;
