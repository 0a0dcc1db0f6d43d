//! The UDP socket.
