//! Who a relay knows: joining, liveness, recovery, lookup and search.
