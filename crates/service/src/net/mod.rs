//! Listening and dialling.

mod activity;
pub mod address;
mod connection_table;
pub(crate) mod dial;
pub(crate) mod listen;
mod pinned;
pub(crate) mod port;
mod request_memory;
pub(crate) mod tls;
