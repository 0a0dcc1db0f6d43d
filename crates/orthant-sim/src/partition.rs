//! Flat and partitioned Kademlia.
