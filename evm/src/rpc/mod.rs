//! JSON-RPC through endpoints that limit, lag, fail and lie.

pub(crate) mod client;
mod endpoint;
pub(crate) mod endpoints;
pub(crate) mod heads;
pub(crate) mod node_errors;
mod pace;
pub(crate) mod transport;
pub(crate) mod types;
