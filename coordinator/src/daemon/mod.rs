//! `earnest coordinator`: plays deals on a standing network, keeps their history, and serves both over gRPC
//! and as a dashboard.
//!
//! A deal is stored once all have signed it. After a restart, the deals that had not ended are read back
//! from their chains, so none needs the coordinator to have been watching.

mod api;
mod config;
mod error;
mod hub;
mod live;
mod monitor;
mod order;
mod server;
mod store;
mod tour;
mod web;

pub use config::Config;
pub use error::DaemonError;
pub use server::Coordinator;
