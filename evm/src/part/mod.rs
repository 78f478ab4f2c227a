//! One contract's part of a multi-party swap, a brokered deal or an auction, as the deals contract takes it.
//!
//! `contracts/deals/terms.vy` lays out the words.

pub(crate) mod calls;
pub(crate) mod gas;
pub(crate) mod layout;
pub(crate) mod paths;
pub(crate) mod terms;
