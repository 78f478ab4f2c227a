//! The contract for multi-party swaps, brokered deals and auctions.

mod differential;
mod gas;
mod hostile;
mod signatures;
mod table;
