//! What some protocols' guarantees need to know of a party's stakes, beyond their sums.
//!
//! The checker sorts states by these, so they hold as little as will do, and the same in any order of stakes.

use std::{cmp::Reverse, collections::BTreeSet};

use crate::{Amount, ContractId, Party};

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Notes {
    /// Two-party: the largest premium that the party locked after its first deposit, in quanta.
    pub(crate) largest_inner_premium: Amount,
    /// Bootstrapped: the lowest level at which it paid in, and the contracts where it did.
    pub(crate) lowest_level: Option<(usize, BTreeSet<ContractId>)>,
    pub(crate) sale: SaleNotes,
}

/// A bid that counts. The better is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ranked {
    pub(crate) amount: Amount,
    pub(crate) place: Reverse<usize>,
    pub(crate) bidder: Option<Party>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SaleNotes {
    /// A bidder's: whether the seller was paid for the lot.
    pub(crate) is_sold: bool,
    /// The seller's: whether the lot was escrowed, and who was paid the whole of it.
    pub(crate) lot_holder: Option<Option<Party>>,
    /// The highest and then the earliest bid.
    pub(crate) best: Option<Ranked>,
    /// Under the second price, the next bid, or 0.
    pub(crate) runner_up: Amount,
    /// A sealed bidder's: how many commitments were made.
    pub(crate) commitments: usize,
    /// A sealed bidder's: whether it opened, and after how many commitments if that is known.
    pub(crate) opened_after: Option<Option<usize>>,
}
