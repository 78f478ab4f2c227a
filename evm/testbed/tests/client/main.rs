//! The JSON-RPC client against ethrex, with every block made by hand.

mod chain;
mod following;
mod scene;
mod sending;
