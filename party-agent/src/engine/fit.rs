//! What a kind of chain asks of a deal's terms.

use std::sync::Arc;

use earnest_core::{Amount, ContractId, Party, Rules, Terms};
use earnest_link::{Chain, ChainError, Contract};

/// Those methods of a chain's client that do no I/O. The default asks nothing.
#[derive(Default)]
pub(crate) struct Fit {
    client: Option<Arc<dyn Chain>>,
    /// See [`Chain::has_soft_deadlines`].
    pub(crate) has_soft_deadlines: bool,
}

impl Fit {
    pub(crate) fn of(client: Arc<dyn Chain>) -> Self {
        Self { has_soft_deadlines: client.has_soft_deadlines(), client: Some(client) }
    }

    /// See [`Chain::supports`].
    pub(crate) fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        self.client.as_ref().map_or(Ok(()), |client| client.supports(terms, chain))
    }

    /// See [`Chain::annexes`].
    pub(crate) fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        self.client.as_ref().map_or(Ok(Vec::new()), |client| client.annexes(rules))
    }

    /// See [`Chain::check_handover`].
    pub(crate) fn check_handover(&self, contract: &Contract, handover: &[u8]) -> Result<(), ChainError> {
        self.client.as_ref().map_or(Ok(()), |client| client.check_handover(contract, handover))
    }

    /// See [`Chain::most_fees`].
    pub(crate) fn most_fees(&self, terms: &Terms, contract: ContractId, party: Party) -> Option<Amount> {
        self.client.as_ref()?.most_fees(terms, contract, party)
    }
}
