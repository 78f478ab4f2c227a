//! What a deal has done to the agent's balances, in each chain's own coins.

use earnest_core::{Cause, Decimal, Funds};
use earnest_proto::agent::v1 as api;

use super::snapshot::Snapshot;
use crate::engine::live_deal::LiveDeal;

/// One change of one balance.
struct Change<'a> {
    time_ms: u64,
    chain: &'a str,
    currency: (&'a str, u8),
    /// `None` for a fee that the chain could not tell.
    units: Option<i128>,
    /// `None` for a fee.
    funds: Option<Funds>,
    event: &'static str,
}

impl Change<'_> {
    fn holding(&self) -> api::Holding {
        let (symbol, decimals) = self.currency;
        let amount = self.units.map_or(String::new(), |units| Decimal::new(units, decimals).to_string());
        api::Holding { chain: self.chain.into(), asset: symbol.into(), amount }
    }
}

fn changes(deal: &LiveDeal) -> Vec<Change<'_>> {
    let (rules, mut changes) = (&deal.agreement.rules, Vec::new());
    for entry in deal.history.entries() {
        let Ok(payouts) = &entry.result else { continue };
        let change = |funds: Funds, units: i128, event| Change {
            time_ms: *deal
                .mined_ms
                .get(&(entry.contract, entry.stamp.height))
                .unwrap_or(&entry.stamp.time_ms),
            chain: rules.chain_name(entry.contract),
            currency: rules.currency(entry.contract, funds),
            units: Some(units),
            funds: Some(funds),
            event,
        };
        let staked = entry.call.action.funds().filter(|_| entry.sender == Some(deal.me));
        changes.extend(staked.map(|funds| change(funds, -entry.call.amount.signed(), "locked")));
        for payout in payouts.iter().filter(|payout| payout.to == deal.me) {
            let event = match payout.cause {
                Cause::Refunded => "returned",
                Cause::Redeemed => "received",
                Cause::Forfeited => "won",
            };
            changes.extend(payout.stake.funds().map(|funds| change(funds, payout.amount.signed(), event)));
        }
    }
    changes.sort_by_key(|change| change.time_ms);
    let time_ms = changes.last().map_or(deal.agreement.start_ms, |last| last.time_ms);
    for &(chain, fee) in &deal.fees {
        let (chain, units) = (&rules.deal().chains[chain], fee.map(|fee| -fee.signed()));
        changes.push(Change {
            time_ms,
            chain: &chain.name,
            currency: (&chain.coin, chain.decimals),
            units,
            funds: None,
            event: "paid",
        });
    }
    changes.retain(|change| change.units != Some(0));
    changes
}

/// The sum for each balance of the changes of one type, unless it is zero.
fn sums(changes: &[Change<'_>], funds: Option<Funds>) -> Vec<api::Holding> {
    let mut sums: Vec<Change<'_>> = Vec::new();
    for change in changes.iter().filter(|change| change.funds == funds) {
        match sums.iter_mut().find(|sum| (sum.chain, sum.currency) == (change.chain, change.currency)) {
            Some(sum) => {
                sum.units = sum.units.zip(change.units).and_then(|(sum, units)| sum.checked_add(units))
            }
            None => sums.push(Change { ..*change }),
        }
    }
    sums.iter().filter(|sum| sum.units != Some(0)).map(Change::holding).collect()
}

pub(crate) fn entry(snapshot: &Snapshot) -> api::Entry {
    let changes = changes(&snapshot.deal);
    let row = |change: &Change<'_>| {
        let kind = match change.funds {
            Some(Funds::Asset) => "asset",
            Some(Funds::Premium) => "premium",
            None => "fee",
        };
        api::Change {
            time_ms: change.time_ms,
            holding: Some(change.holding()),
            r#type: kind.into(),
            event: change.event.into(),
        }
    };
    api::Entry {
        summary: Some(snapshot.summary()),
        parties: snapshot.parties(),
        changes: changes.iter().map(row).collect(),
        net_assets: sums(&changes, Some(Funds::Asset)),
        net_premiums: sums(&changes, Some(Funds::Premium)),
        fees: sums(&changes, None),
    }
}
