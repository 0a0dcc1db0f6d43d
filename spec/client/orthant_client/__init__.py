"""A second implementation of links and lookups, written from the spec."""
