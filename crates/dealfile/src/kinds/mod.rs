//! The keys of each kind of deal.

mod auction;
mod reader;
mod swaps;

pub use reader::DealFile;
