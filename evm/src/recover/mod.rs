//! Finding an account's legs with nothing but its key, and collecting from them.
//!
//! A [`survey::Survey`] fetches the legs from one endpoint, [`part`] and [`swap`] decide what is due in each, and
//! [`salvage`] sends that.

mod found;
mod part;
pub(crate) mod salvage;
pub(crate) mod survey;
mod swap;
