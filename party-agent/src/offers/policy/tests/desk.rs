//! An agent's book with a policy and described chains, and offers for it to judge.

use std::sync::Arc;

use earnest_core::{Amount, Party, Rules};
use earnest_link::{ChainInfo, KnownAsset, KnownChain};

use crate::{
    Config, Identity,
    engine::{
        book::Book,
        chains::{ChainState, Chains},
        trade::Trade,
    },
    offers::{policy::terms, vet},
    samples,
};

/// A configuration in which party 0 of every offer is the peer `zero`, if `knows_zero`.
pub(super) fn config(policy: &str, knows_zero: bool) -> Config {
    let peer = if knows_zero { format!("peer.zero.key = '{}'", hex::encode([1; 32])) } else { String::new() };
    toml::from_str(&format!("name = 'me'\ndata = 'none'\n{peer}\n[policy]\n{policy}")).unwrap()
}

/// Each chain comes with its coin and its token. Every call costs `fee` base units, and the time is 0.
pub(super) fn book(config: Config, chains: &[[&str; 3]], fee: u64) -> Book {
    config.check().unwrap();
    let chain = |&[name, coin, token]: &[&str; 3]| {
        let asset = |symbol: &str| KnownAsset { symbol: symbol.into(), decimals: 6, id: Vec::new() };
        let assets = [coin, token].map(asset).into();
        let mut chain = ChainState::new(name.into(), 1, Default::default());
        chain.info = Some(ChainInfo {
            known: KnownChain { name: name.into(), block_interval_ms: 250, least_delta_ms: 1000, assets },
            id: Vec::new(),
            account: Vec::new(),
            accounts_are_keys: true,
            inclusion_bound_ms: 500,
            fee_reserve: Amount::from(fee),
            manual: true,
        });
        chain
    };
    Book::new(config, Identity::from_seed([0; 32]), Chains(chains.iter().map(chain).collect()))
}

pub(super) fn offer(book: &Book, rules: Arc<Rules>, me: Party, start_ms: u64) -> Trade {
    let mut deal = Trade::new(samples::bind(rules, start_ms), me, usize::from(me == 0));
    vet::link(book, &mut deal).unwrap();
    deal
}

pub(super) fn judge(book: &Book, deal: &Trade) -> Result<(), String> {
    terms::check(book.config.policy.as_ref().unwrap(), book, deal)
}
