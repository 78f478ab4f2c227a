//! Listening and dialling.

mod activity;
pub mod address;
mod burden;
pub(crate) mod dial;
pub(crate) mod listen;
mod pinned;
pub(crate) mod port;
mod seats;
pub(crate) mod tls;
