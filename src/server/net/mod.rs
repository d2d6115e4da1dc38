//! How clients and peers reach the server: listeners, transports, and the workers that serve them.

pub(crate) mod connections;
pub(crate) mod health;
pub(crate) mod listener;
pub(crate) mod peers;
pub(crate) mod transport;
pub(crate) mod udp;
pub(crate) mod worker;
