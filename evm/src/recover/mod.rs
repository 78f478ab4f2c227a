//! Finding an account's legs with nothing but its key, and collecting from them.

mod collector;
mod pages;
pub(crate) mod parts;
pub(crate) mod salvage;
pub(crate) mod survey;
