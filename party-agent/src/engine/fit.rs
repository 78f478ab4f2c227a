//! What a kind of chain asks of a deal's terms.

use std::sync::Arc;

use earnest_core::{Amount, ContractId, Party, Rules, Terms};
use earnest_link::{Chain, ChainError};

/// Those methods of a chain's client that do no I/O. The default asks nothing.
#[derive(Default)]
pub(crate) struct Fit(Option<Arc<dyn Chain>>);

impl Fit {
    pub(crate) fn of(client: Arc<dyn Chain>) -> Self {
        Self(Some(client))
    }

    /// See [`Chain::supports`].
    pub(crate) fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        self.0.as_ref().map_or(Ok(()), |client| client.supports(terms, chain))
    }

    /// See [`Chain::annexes`].
    pub(crate) fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        self.0.as_ref().map_or(Ok(Vec::new()), |client| client.annexes(rules))
    }

    /// See [`Chain::most_fees`].
    pub(crate) fn most_fees(&self, terms: &Terms, contract: ContractId, party: Party) -> Option<Amount> {
        self.0.as_ref()?.most_fees(terms, contract, party)
    }
}
