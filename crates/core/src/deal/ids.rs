//! The numbers that name a deal and its parts.

use std::{fmt, str::FromStr};

/// A party's place in [`crate::Deal::parties`].
pub type Party = usize;

/// A secret's place in [`crate::Terms::hashlocks`].
pub type Key = usize;

/// A contract's place in [`crate::Rules::sites`].
pub type ContractId = usize;

/// Time in units of Δ. Step `s` holds the blocks after `start + (s - 1)·Δ`, up to and including
/// `start + s·Δ`. Blocks up to the start are in step 0.
pub type Step = u32;

/// The hash of a deal's encoded terms.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DealId(pub [u8; 32]);

impl fmt::Display for DealId {
    /// Writes hex. A precision, as in `{id:.12}`, shortens it.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for DealId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for DealId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}
