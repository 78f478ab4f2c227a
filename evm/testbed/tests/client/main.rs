//! The JSON-RPC client against ethrex, with every block made by hand.

mod bidding;
mod chain;
mod chaos;
mod endpoints;
mod following;
mod lies;
mod parts;
mod paying;
mod recovery;
mod scene;
mod secrets;
mod sending;
mod tokens;
