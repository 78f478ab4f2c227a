//! An agent's state with a policy and described chains, and offers for it to judge.

use std::sync::Arc;

use earnest_core::{Amount, ContractId, Party, Rules, Signers, Terms};
use earnest_link::{
    ChainError, ChainInfo, ChainRules, Contract, Fees, Habits, KnownAsset, KnownChain, Work,
    fees::SAFETY_HEADROOM,
};

use crate::{
    Config, Identity,
    engine::{
        chains::{ChainState, Chains},
        live_deal::LiveDeal,
        state::AgentState,
    },
    offers::{policy::terms, vet},
    samples,
};

/// A chain that holds any terms, and on which each call is one unit of work.
struct FlatFees;

impl ChainRules for FlatFees {
    fn habits(&self) -> Habits {
        Habits { batch_size: 1, least_notice_ms: 0, has_soft_deadlines: false }
    }

    fn account_in(&self, _: &[u8; 32]) -> Vec<u8> {
        Identity::from_seed([0; 32]).public_key().into()
    }

    fn supports(&self, _: &Terms, _: usize) -> Result<(), ChainError> {
        Ok(())
    }

    fn annexes(&self, _: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(Vec::new())
    }

    fn check_handover(&self, _: &Contract, _: &[u8]) -> Result<(), ChainError> {
        Ok(())
    }

    fn work(&self, Terms { rules, .. }: &Terms, contract: ContractId, party: Party) -> Work {
        let sender = |action| rules.demand(contract, action, &Signers::none()).ok()?.sender;
        let own =
            rules.actions(contract).into_iter().filter(|&action| sender(action).unwrap_or(party) == party);
        let calls = (own.count() + rules.deal().outline().settlements) as u64;
        Work { usual: calls, most: calls, calls, claim: 1, claim_pays_itself: false, padding: 0 }
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        Ok(text.into())
    }

    fn account_text(&self, account: &[u8]) -> String {
        hex::encode(account)
    }
}

/// A configuration in which party 0 of every offer is the peer `zero`, if `knows_zero`.
pub(super) fn config(policy: &str, knows_zero: bool) -> Config {
    let peer = if knows_zero { format!("peer.zero.key = '{}'", hex::encode([1; 32])) } else { String::new() };
    toml::from_str(&format!("name = 'me'\ndata = 'none'\n{peer}\n[policy]\n{policy}")).unwrap()
}

/// Each chain comes with its coin and its token. A policy counts `fee` base units for every call, and the time is 0.
pub(super) fn agent(config: Config, chains: &[[&str; 3]], fee: u64) -> AgentState {
    config.check().unwrap();
    let chain = |&[name, coin, token]: &[&str; 3]| {
        let asset = |symbol: &str| KnownAsset { symbol: symbol.into(), decimals: 6, id: Vec::new() };
        let assets = [coin, token].map(asset).into();
        let mut chain = ChainState::new(name.into(), Arc::new(FlatFees));
        chain.info = Some(ChainInfo {
            known: KnownChain {
                name: name.into(),
                block_interval_ms: 250,
                least_delta_ms: 1000,
                advised_delta_ms: None,
                assets,
            },
            id: Vec::new(),
            account: Vec::new(),
            accounts_are_keys: true,
            inclusion_bound_ms: 500,
            fees: (fee > 0).then(|| Fees {
                rate: Amount::from(fee / SAFETY_HEADROOM as u64),
                per_call: Amount::ZERO,
                payment_units: 1,
                quoted_in: ("a call", 0),
            }),
            manual: true,
        });
        chain
    };
    AgentState::new(config, Identity::from_seed([0; 32]), Chains(chains.iter().map(chain).collect()))
}

pub(super) fn offer(agent: &AgentState, rules: Arc<Rules>, me: Party, start_ms: u64) -> LiveDeal {
    let mut deal = LiveDeal::new(samples::bind(rules, start_ms), me, usize::from(me == 0));
    vet::link(agent, &mut deal).unwrap();
    deal
}

pub(super) fn judge(agent: &AgentState, deal: &LiveDeal) -> Result<(), String> {
    terms::check(agent.config.policy.as_ref().unwrap(), agent, deal)
}
