//! The commands that play a deal to see how it goes.

pub(crate) mod bench;
mod outside;
pub(crate) mod printer;
pub(crate) mod replay;
pub(crate) mod run;
pub(crate) mod sim;
