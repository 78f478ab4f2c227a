//! The commands that set up and run a daemon.

mod agent_file;
pub(crate) mod agent_setup;
mod chain_table;
pub(crate) mod coordinator;
pub(crate) mod daemons;
pub(crate) mod init;
mod key_guard;
