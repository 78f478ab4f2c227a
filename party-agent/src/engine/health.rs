//! Whether the agent is doing its job, and what stopping it would put at risk.

use earnest_core::{DealId, Step};
use earnest_proto::agent::v1::Phase;

use super::{chains::ChainIndex, live_deal::LiveDeal, state::AgentState, streak::Streak, survey::Survey};
use crate::store::tables::id_in;

/// "deal 1234…", or "deal 1234… and 2 more".
fn some_deals(mut ids: impl Iterator<Item = DealId>) -> Option<String> {
    let first = ids.next()?;
    Some(match ids.count() {
        0 => format!("deal {first:.12}"),
        more => format!("deal {first:.12} and {more} more"),
    })
}

fn signed_with_another_wallet(agent: &AgentState) -> impl Iterator<Item = DealId> {
    let has_wallet = agent.chains.iter().any(|chain| chain.habits.has_soft_deadlines);
    let is_foreign = |deal: &&LiveDeal| {
        deal.links.iter().filter(|link| link.is_soft).any(|link| {
            let info = agent.chains[link.chain_index].info.as_ref();
            let named = deal.agreement.account(link.chain, deal.me);
            info.is_some_and(|info| {
                named != info.account
                    && named != agent.chains[link.chain_index].rules.account_in(&deal.agreement.nonce)
            })
        })
    };
    agent
        .deals
        .values()
        .map(|deal| &**deal)
        .take_while(move |_| has_wallet)
        .filter(is_foreign)
        .map(|deal| deal.agreement.id())
}

/// The time by which to judge a chain's node. One that lags steadily agrees with itself, so this asks the other
/// chains of the deal that is due next there. A deal that doubts the node is always due.
pub(crate) fn present_ms(agent: &AgentState, chain_index: ChainIndex) -> u64 {
    let next = agent.chains[chain_index].timers.first().and_then(|(_, id)| agent.deals.get(id));
    let others =
        next.filter(|deal| deal.phase == Phase::Active).into_iter().flat_map(|deal| deal.chain_indexes());
    agent.chains.present_ms(others.chain([chain_index]), agent.now_ms)
}

/// Why a chain's node does not serve the agent, if it does not.
pub(crate) fn chain_fault(agent: &AgentState, chain_index: ChainIndex) -> Option<String> {
    let chain = &agent.chains[chain_index];
    let recent_ms = chain.inclusion_bound_ms().saturating_add(chain.block_interval_ms()).saturating_mul(2);
    let since_ms = agent.now_ms.saturating_sub(recent_ms);
    let failing = |streak: &Streak, what: &str| Some(format!("{what}: {}", streak.failure_since(since_ms)?));
    chain
        .fault(present_ms(agent, chain_index))
        .or_else(|| failing(&chain.sends, "its node takes no calls"))
        .or_else(|| failing(&chain.questions, "its node does not tell its time"))
}

/// Each way in which the agent is not doing its job, with its remedy.
pub(crate) fn faults(agent: &AgentState, survey: &Survey) -> Vec<String> {
    let mut faults = Vec::new();
    if let Some(deals) = some_deals(agent.damaged.iter().map(id_in)).filter(|_| !agent.unsurveyed.is_empty())
    {
        faults.push(format!(
            "the stored record is damaged for {deals}, and not every chain has been searched for it"
        ));
    }
    if let Some((deals, name)) =
        some_deals(agent.lacking_chain.keys().copied()).zip(agent.lacking_chain.values().next())
    {
        faults.push(format!(
            "the configuration lacks a chain of {deals}; put [chain.{name}] back, or give it up with --forget-chain {name}"
        ));
    }
    if let Some(deals) = some_deals(signed_with_another_wallet(agent)) {
        faults.push(format!("the wallet is not the one that signed {deals}; put that one back"));
    }
    if let Some(why) = &agent.disk_trouble {
        faults.push(format!("the agent cannot write to its disk: {why}"));
    }
    if agent.chains.iter().len() == 0 {
        faults.push("the configuration has no chain".into());
    }
    for chain_index in agent.chains.indexes() {
        let fault = chain_fault(agent, chain_index).or_else(|| survey.trouble(chain_index));
        faults.extend(
            fault.map(|why| format!("chain {} cannot be used: {why}", agent.chains[chain_index].name)),
        );
        let chain = &agent.chains[chain_index];
        let held_back = agent.unaffordable.iter().filter(|(_, own)| **own == chain_index).map(|(id, _)| *id);
        let underfunded = chain.underfunded.iter().copied().filter(|id| !agent.unaffordable.contains_key(id));
        if let Some((deals, coin)) = some_deals(held_back.chain(underfunded)).zip(chain.coin()) {
            let (name, coin) = (&chain.name, &coin.symbol);
            faults.push(format!(
                "fees on {name} are more than the agent can pay in {deals}; give it more {coin} there, unless they are near what the deal is worth"
            ));
        }
    }
    faults
}

/// What one deal has at stake.
pub(crate) struct Stake {
    pub(crate) deal: DealId,
    /// The agent's own money in its contracts, in words.
    pub(crate) locked: Vec<String>,
    /// The chain time by which the agent must be running to keep its guarantees, or `None` if no deadline is left.
    pub(crate) back_by_ms: Option<u64>,
}

fn locked(deal: &LiveDeal) -> Vec<String> {
    let rules = &deal.agreement.rules;
    let own = deal
        .history
        .locks()
        .into_iter()
        .filter(|lock| lock.fate.is_none() && lock.party == rules.name(deal.me));
    let mut locked: Vec<String> = own
        .map(|lock| format!("{} {} on {}", lock.amount, lock.symbol, rules.chain_name(lock.contract)))
        .collect();
    if !deal.is_synced() {
        locked.push("whatever is on a chain that has not answered".into());
    } else if is_locking(deal) {
        locked.push("a deposit that is on its way".into());
    }
    locked
}

fn is_locking(deal: &LiveDeal) -> bool {
    deal.in_flight.iter().any(|flight| flight.action.funds().is_some())
}

fn back_by_ms(agent: &AgentState, deal: &LiveDeal) -> Option<u64> {
    let (rules, timings) = (&deal.agreement.rules, deal.timings(&agent.chains, agent.now_ms));
    // The first step that is not over. What another party does in it may need an answer by the end of the next.
    let current = timings.iter().map(|timing| timing.closed.saturating_add(1)).min().unwrap_or(1);
    let wanted = deal.with_view(&timings, |view| rules.next_duty(view)).map(|duty| duty.deadline);
    let step = wanted.unwrap_or(Step::MAX).min(current.saturating_add(1)).min(rules.closing_step());
    let margin_ms = |chain_index| {
        agent.chains[chain_index]
            .inclusion_bound_ms()
            .saturating_add(agent.chains[chain_index].block_interval_ms())
    };
    let end_ms = deal.agreement.clock().end_of(step);
    (current <= rules.closing_step())
        .then(|| end_ms.saturating_sub(deal.chain_indexes().map(margin_ms).max().unwrap_or(0)))
}

/// How many deals need the agent, and the `most` pressing of them in order.
pub(crate) fn stakes(agent: &AgentState, most: usize) -> (usize, Vec<Stake>) {
    let is_at_stake = |deal: &&LiveDeal| {
        deal.phase == Phase::Active && (deal.has_played() || is_locking(deal) || !deal.is_synced())
    };
    let deals = agent.deals.values().map(Box::as_ref).filter(is_at_stake);
    let mut deals: Vec<_> = deals.map(|deal| (back_by_ms(agent, deal), deal)).collect();
    deals.sort_unstable_by_key(|(back_by_ms, deal)| (back_by_ms.unwrap_or(u64::MAX), deal.agreement.id()));
    let stake = |&(back_by_ms, deal): &(_, &LiveDeal)| Stake {
        deal: deal.agreement.id(),
        locked: locked(deal),
        back_by_ms,
    };
    (deals.len(), deals.iter().take(most).map(stake).collect())
}
