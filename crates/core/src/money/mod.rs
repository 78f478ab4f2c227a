//! Amounts, the premium unit, and the price of a premium.

pub(crate) mod amount;
pub(crate) mod price;
pub mod quote;
pub(crate) mod risk;
pub(crate) mod unit;
