//! One folder for each protocol, with its terms, its contract, its strategy, its risks and its promises.

pub(crate) mod auction;
pub(crate) mod bootstrapped;
pub(crate) mod digraph;
pub(crate) mod kinds;
pub(crate) mod sealed;
pub(crate) mod two_party;
