//! An amount as people read it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Decimal;

/// An amount of one asset or coin on one chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    /// The chain.
    pub chain: String,
    /// The symbol.
    pub asset: String,
    /// How much. A bid has no amount until it is made.
    pub amount: Option<Decimal>,
}

impl Holding {
    /// So much of an asset on a chain, or with no amount a bid in it.
    pub fn new(chain: &str, asset: &str, amount: Option<Decimal>) -> Self {
        Self { chain: chain.into(), asset: asset.into(), amount }
    }

    /// Its balance's name in JSON: `chain/ASSET`.
    pub(crate) fn key(&self) -> String {
        format!("{}/{}", self.chain, self.asset)
    }
}

/// `{:#}` writes the amount as it does a [`Decimal`].
impl fmt::Display for Holding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.amount {
            Some(amount) if out.alternate() => write!(out, "{amount:#} {} on {}", self.asset, self.chain),
            Some(amount) => write!(out, "{amount} {} on {}", self.asset, self.chain),
            None => write!(out, "a bid in {} on {}", self.asset, self.chain),
        }
    }
}
