//! JSON-RPC through endpoints that limit, lag and fail.

pub(crate) mod client;
pub(crate) mod delivery;
mod endpoint;
mod pace;
mod transport;
pub(crate) mod types;
pub(crate) mod wording;
