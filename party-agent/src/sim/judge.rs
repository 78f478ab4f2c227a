//! Judges a run that has healed, by what the ledgers moved. It asks the agent only whether it has let go.

use std::collections::BTreeMap;

use earnest_core::{Amount, DealId, Decimal};
use earnest_proto::{ContractAddress, decode_call};

use super::{
    chain::{DECIMALS, SimChain},
    haggle::Affair,
    rival::Temper,
};
use crate::machine::Machine;

/// The agent's change of each balance, by chain and symbol, in base units.
type Changes = BTreeMap<(String, String), i128>;

/// What went wrong.
#[derive(Debug)]
pub(super) enum Verdict {
    /// The agent is worse off than it was told it could be.
    Lost(String),
    Other(String),
}

/// What the mishaps of a run excuse.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    /// No mishap outlasted what Δ allows for.
    pub(super) is_mild: bool,
    pub(super) has_forgotten: bool,
    pub(super) had_full_disk: bool,
}

fn changes_by_deal(chains: &[SimChain]) -> BTreeMap<DealId, Changes> {
    let mut deals: BTreeMap<DealId, Changes> = BTreeMap::new();
    for chain in chains {
        for receipt in chain.included.iter().map(|each| &each.receipt) {
            let deal = ContractAddress::from_bytes(&receipt.address).unwrap().deal;
            for movement in &receipt.movements {
                let sign = i128::from(movement.to == chain.info.account)
                    - i128::from(movement.from == chain.info.account);
                let key = (chain.info.known.name.clone(), movement.asset.clone());
                *deals.entry(deal).or_default().entry(key).or_default() +=
                    sign * movement.amount.parse::<i128>().unwrap();
            }
        }
    }
    deals
}

/// Whether any of the agent's contracts in a deal still holds money. A soft one takes a rival's lock however late, and
/// only that rival can take it back, so there it counts only beside a call of the agent's.
fn is_anything_held(affair: &Affair, chains: &[SimChain], calls: &[(usize, earnest_core::Action)]) -> bool {
    let terms = &affair.rivals.agreement;
    let counts =
        |contract: &&usize| !terms.rules.is_soft(**contract) || calls.iter().any(|(own, _)| own == *contract);
    terms.rules.contracts_of(affair.rivals.agent).iter().filter(counts).any(|&contract| {
        let chain =
            chains.iter().find(|chain| chain.info.known.name == terms.rules.chain_name(contract)).unwrap();
        let found = chain
            .node
            .as_ref()
            .unwrap()
            .contracts(&[ContractAddress::of(terms, contract).to_bytes()])
            .unwrap();
        found[0].asset_held != "0" || found[0].premium_held != "0"
    })
}

/// The agent's accepted calls in a deal.
fn own_calls(id: DealId, chains: &[SimChain]) -> Vec<(usize, earnest_core::Action)> {
    let receipts = chains
        .iter()
        .flat_map(|chain| chain.included.iter().map(|each| (&chain.info.account, &each.receipt)));
    let own = receipts.filter(|(account, receipt)| receipt.rejection == 0 && receipt.sender == **account);
    let calls = own.map(|(_, receipt)| {
        (
            ContractAddress::from_bytes(&receipt.address).unwrap(),
            decode_call(receipt.call.as_ref().unwrap()).unwrap().0.action,
        )
    });
    calls
        .filter(|(address, _)| address.deal == id)
        .map(|(address, action)| (address.contract, action))
        .collect()
}

/// Whether the agent's coins rose by at least the premiums on what it locked in vain. Where an asset is a chain's
/// coin, the two cannot be told apart, and the statement has to do.
fn is_hedged(affair: &Affair, changes: &Changes, calls: &[(usize, earnest_core::Action)]) -> bool {
    let (rules, deal) = (&affair.rivals.agreement.rules, affair.rivals.agreement.rules.deal());
    if deal.assets.iter().any(|asset| asset.symbol == deal.chains[asset.chain].coin) {
        return true;
    }
    let change = |chain: usize, symbol: &str| {
        changes.get(&(deal.chains[chain].name.clone(), symbol.into())).copied().unwrap_or(0)
    };
    let is_in_vain = deal.hedged
        && deal.bidding().is_none()
        && deal.assets.iter().all(|asset| change(asset.chain, &asset.symbol) == 0);
    let locked = rules
        .legs()
        .iter()
        .filter(|leg| is_in_vain && !leg.is_trade && calls.contains(&(leg.contract, leg.action)));
    let owed = locked.fold(Decimal::ZERO, |sum, leg| sum.plus(rules.premium_on(leg)).unwrap());
    // Both sides are multiplied by all the rates, so that nothing is divided.
    let times_rates = |amount: Decimal, but: Option<usize>| {
        let rates = deal.chains.iter().enumerate().filter(|(place, _)| Some(*place) != but);
        rates.fold(amount, |product, (_, chain)| product.times(chain.coins_per_premium_unit).unwrap())
    };
    let coins = deal.chains.iter().enumerate().map(|(place, chain)| {
        times_rates(Decimal::new(change(place, &chain.coin), chain.decimals), Some(place))
    });
    coins.fold(Decimal::ZERO, |sum, one| sum.plus(one).unwrap()) >= times_rates(owed, None)
}

fn judge_deal(
    affair: &Affair,
    changes: &Changes,
    chains: &[SimChain],
    conditions: Conditions,
) -> Result<(), Verdict> {
    let (terms, agent) = (&affair.rivals.agreement, affair.rivals.agent);
    let (statement, calls) = (terms.rules.statement(agent, affair.bid), own_calls(terms.id(), chains));
    let change = |balance: &earnest_core::statement::Balance| {
        changes.get(&(balance.chain.clone(), balance.symbol.clone())).copied().unwrap_or(0)
    };
    let case = |what: &str| format!("deal {:.6} {what}: {changes:?}", terms.id());
    // A secret that was salted for an old-fashioned proposer does not outlive the database.
    let is_guaranteed = conditions.is_mild;
    let is_stated = |(chain, symbol): &(String, String)| {
        statement.balances.iter().any(|own| own.chain == *chain && own.symbol == *symbol)
    };
    if !statement.allows(is_guaranteed, change)
        || changes.iter().any(|(key, units)| *units < 0 && !is_stated(key))
    {
        return Err(Verdict::Lost(case("ended worse than its statement")));
    }
    if is_guaranteed && !is_hedged(affair, changes, &calls) {
        return Err(Verdict::Lost(case("left the agent short of its premium")));
    }
    if !calls.is_empty() && is_anything_held(affair, chains, &calls) {
        return Err(Verdict::Other(case("still holds money")));
    }
    if affair.is_cancelled && !conditions.has_forgotten && !calls.is_empty() {
        return Err(Verdict::Other(case("was played after it was cancelled")));
    }
    let must_complete = is_guaranteed
        && !conditions.had_full_disk
        && !affair.is_cancelled
        && affair.rivals.temper == Temper::Fair
        // Nothing but a lock of its own tells an agent that has forgotten a deal that it ever signed.
        && calls.iter().any(|(_, action)| !conditions.has_forgotten || action.funds().is_some())
        && terms.rules.deal().assets.iter().all(|asset| asset.decimals == DECIMALS)
        && terms.rules.deal().bidding().is_none();
    if must_complete && statement.balances.iter().any(|balance| change(balance) != balance.if_completed) {
        return Err(Verdict::Other(case("did not complete, though all played fair")));
    }
    Ok(())
}

/// `funds` is what the agent began with, of every asset.
pub(super) fn judge(
    machine: &Machine,
    affairs: &[Affair],
    chains: &[SimChain],
    funds: Amount,
    conditions: Conditions,
) -> Result<(), Verdict> {
    let mut deals = changes_by_deal(chains);
    let other = |what: String| Err(Verdict::Other(what));
    for chain in chains {
        for (asset, balance) in chain.info.known.assets.iter().zip(chain.balances().unwrap()) {
            let key = (chain.info.known.name.clone(), asset.symbol.clone());
            if balance.signed()
                != funds.signed() + deals.values().filter_map(|changes| changes.get(&key)).sum::<i128>()
            {
                return other(format!("the receipts do not add up to the balance of {key:?}"));
            }
        }
    }
    for affair in affairs {
        judge_deal(
            affair,
            &deals.remove(&affair.rivals.agreement.id()).unwrap_or_default(),
            chains,
            conditions,
        )?;
    }
    if let Some(id) = deals.keys().next() {
        return Err(Verdict::Lost(format!("money moved in deal {id:.6}, which no rival signed")));
    }
    let own_hashlocks = affairs.iter().filter(|affair| affair.is_signed).flat_map(|affair| {
        let terms = &affair.rivals.agreement;
        crate::offers::secrets::keys_of(terms, affair.rivals.agent)
            .map(|key| terms.hashlocks[key])
            .collect::<Vec<_>>()
    });
    let mut own_hashlocks: Vec<_> = own_hashlocks.collect();
    own_hashlocks.sort_unstable();
    if own_hashlocks.windows(2).any(|pair| pair[0] == pair[1]) {
        return other("the agent signed two deals with one secret".into());
    }
    let agent = &machine.agent;
    let is_reserved = |(chain, own): (&SimChain, &crate::engine::chains::ChainState)| {
        chain.info.known.assets.iter().any(|asset| own.purse.reserved(&asset.symbol) > Amount::ZERO)
    };
    match agent.deals.keys().min() {
        Some(id) => other(format!("deal {id:.6} never ended")),
        None if chains.iter().zip(agent.chains.iter()).any(is_reserved) => {
            other("money stays reserved".into())
        }
        None if !agent.workload.is_empty() || agent.unsent > 0 => other("work stays counted".into()),
        None => machine.faults().into_iter().next().map_or(Ok(()), other),
    }
}
