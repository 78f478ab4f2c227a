//! An account's key, and the file that holds it.

mod keystore;
pub(crate) mod wallet;
