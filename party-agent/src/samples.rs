//! Terms for the unit tests.

use std::sync::Arc;

use earnest_core::{Agreement, ChainBinding, Rules, Terms};
use earnest_dealfile::{DealFile, Options, Source};
use earnest_link::Ledger;
use earnest_service::Dialler;

use crate::{Identity, engine::chains::ChainState};

/// A development chain that nothing dials.
pub(crate) fn chain(name: &str, identity: &Identity) -> ChainState {
    let dialler = Dialler::new("http://127.0.0.1:1", None).unwrap();
    ChainState::new(name.into(), Arc::new(Ledger::new(name, dialler, identity.signing_key().clone())))
}

/// A bundled example between the keys `[1; 32]`, `[2; 32]` and so on.
pub(crate) fn agreement(example: &str) -> Arc<Agreement> {
    bind(DealFile::parse(&Source::example(example).unwrap(), &Options::default()).unwrap().rules, 9)
}

/// Any rules between those keys.
pub(crate) fn bind(rules: Arc<Rules>, start_ms: u64) -> Arc<Agreement> {
    let chains =
        (1..=rules.deal().chains.len() as u8).map(|id| ChainBinding { id: vec![id], accounts: Vec::new() });
    let terms = Terms {
        keys: (1..=rules.deal().parties.len() as u8).map(|party| [party; 32]).collect(),
        chains: chains.collect(),
        hashlocks: (0..rules.key_owners().len() as u8).map(|key| [key + 3; 32]).collect(),
        start_ms,
        nonce: [4; 32],
        rules,
    };
    Arc::new(earnest_proto::seal_terms(terms).unwrap())
}
