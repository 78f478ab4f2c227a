//! All that the rest of Earnest asks of a protocol. No method has a default, so none can be left out.

use std::fmt::Debug;

use crate::{
    Bidding, Deal, DealError, Kind, Outline, Transfer,
    contract::{
        mistake::Flaw,
        protocol::{Contract, Shape},
    },
    judge::balance::Promise,
    money::{risk::Risk, unit::Unit},
    play::strategy::Strategy,
};

/// A protocol's part of a deal as its parties wrote it, which may not have been checked yet.
pub(crate) trait Blueprint: Promise {
    /// The `kind` of its deal files.
    fn name(&self) -> &'static str;
    fn transfers(&self) -> &[Transfer];
    /// The same with other transfers, of which there are as many.
    fn with_transfers(&self, transfers: Vec<Transfer>) -> Option<Kind>;
    fn bidding(&self) -> Option<Bidding>;
    fn outline(&self, deal: &Deal) -> Outline;
    /// Checks what is its own to check, and works out its premiums and deadlines.
    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError>;
}

/// A compiled deal.
pub(crate) trait Protocol: Shape + Contract + Strategy + Risk + Debug + Send + Sync {}

impl<P: Shape + Contract + Strategy + Risk + Debug + Send + Sync> Protocol for P {}
