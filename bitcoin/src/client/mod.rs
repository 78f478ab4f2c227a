//! Keeps the wallet and the legs up with the node, and gets their transactions mined.
//!
//! All that is known is in one [`memory::Memory`], whose lock nobody holds across a request. Work that asks the node
//! takes turns.

mod bidding;
mod cancelling;
pub(crate) mod dossier;
mod following;
mod legs;
pub(crate) mod memory;
pub(crate) mod outlet;
mod payments;
mod preparing;
mod rescan;
pub(crate) mod shared;
pub(crate) mod stream;
