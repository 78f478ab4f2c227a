//! The agent's key and its records.

pub(crate) mod database;
pub(crate) mod home;
pub(crate) mod identity;
pub(crate) mod notes;
pub(crate) mod record;
pub(crate) mod rescue;
pub(crate) mod tables;
