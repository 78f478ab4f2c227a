//! The judgement of a deal, as `earnest run --json` prints it.

mod timeline;
mod verdict;

use std::collections::BTreeMap;

use indexmap::IndexMap;
pub use timeline::{Lock, Moment, MomentKind};
pub use verdict::{ContractReport, Guarantees, Missed, Outcome, PartyReport, Report, TransferReport};

pub use crate::judge::{audit::Audit, fault::Fault};
use crate::{Cause, ContractId, Decimal, Deviation, Funds, History, Leg, Party, Rules, State, Status};

impl Rules {
    /// How much of the deal has gone through, given the state of every contract.
    pub fn outcome(&self, states: &[&State]) -> Outcome {
        let redeemed = self.legs().iter().filter(|leg| self.status(leg, states) == Status::Redeemed).count();
        // Of an auction's legs, only the lot and one bid can be redeemed.
        let all = if self.deal().bidding().is_some() { 2 } else { self.legs().len() };
        match redeemed {
            0 => Outcome::Aborted,
            _ if redeemed == all => Outcome::Completed,
            _ => Outcome::Partial,
        }
    }
}

impl History {
    /// Judges the deal. `cast` has each party's deviations, and `block_ms` is the slowest chain's interval.
    pub fn report(&self, cast: &[Vec<Deviation>], block_ms: u64) -> Report {
        let (rules, states) = (self.rules(), self.states().iter().collect::<Vec<_>>());
        let went_as_planned = self.outcome() == Outcome::Completed && cast.iter().all(Vec::is_empty);
        let misses = if went_as_planned { Vec::new() } else { self.first_misses(rules.last_step(), &[]) };
        let audit = self.audit();
        let party = |party: Party| {
            let miss = misses.get(party).copied().flatten();
            let deviations = cast.get(party).map_or(&[][..], Vec::as_slice);
            let standing = audit.standings[party];
            let report = PartyReport {
                compliant: deviations.iter().all(Deviation::is_compliant),
                deviations: deviations.iter().map(|deviation| deviation.text(rules)).collect(),
                missed: miss.map(|miss| Missed { action: miss.step.to_string(), deadline: miss.deadline }),
                safe: standing.safe,
                premium_net: standing.premium_net,
                premium_owed: standing.premium_owed,
                assets: self.changes(party, Funds::Asset),
                premium_coins: self.changes(party, Funds::Premium),
            };
            (rules.name(party).to_owned(), report)
        };
        let contract = |c| ContractReport { name: rules.contract_name(c), chain: rules.chain_name(c).into() };
        let mut timeline: Vec<Moment> = self.entries().iter().flat_map(|entry| self.moments(entry)).collect();
        timeline.sort_by_key(|moment| moment.at_ms);
        let mut report = Report {
            outcome: self.outcome(),
            guarantees: Guarantees { safe: true, hedged: true },
            verdict: String::new(),
            blocks: self.blocks(block_ms),
            kind: rules.deal().kind_name().into(),
            title: rules.deal().outline().title.into(),
            unhedged: !rules.deal().hedged,
            steps: rules.last_step(),
            delta_ms: rules.deal().delta_ms,
            unit: rules.unit_name().map(Into::into),
            parties: (0..rules.deal().parties.len()).map(party).collect(),
            transfers: rules.legs().iter().map(|leg| self.transfer_report(leg, &states)).collect(),
            contracts: (0..states.len()).map(contract).collect(),
            locks: self.locks(),
            timeline,
            faults: audit.faults,
        };
        report.judge();
        report
    }

    /// How much of the deal has gone through.
    pub fn outcome(&self) -> Outcome {
        self.rules().outcome(&self.states().iter().collect::<Vec<_>>())
    }

    /// Parties may act before the start, and the blocks in which they did count too.
    fn blocks(&self, block_ms: u64) -> u64 {
        let times =
            || self.entries().iter().filter(|entry| entry.result.is_ok()).map(|entry| entry.stamp.time_ms);
        let Some((first, last)) = times().min().zip(times().max()) else { return 0 };
        (last - first.saturating_sub(block_ms).min(self.clock().start_ms)).div_ceil(block_ms.max(1))
    }

    /// What a party has been paid less what it has put in, in base units, for each contract and kind of money.
    pub fn flows(&self, party: Party) -> Vec<(usize, Funds, i128)> {
        let mut flows = Vec::new();
        for entry in self.entries() {
            let Ok(payouts) = &entry.result else { continue };
            if let Some(funds) = entry.call.action.funds().filter(|_| entry.sender == Some(party)) {
                flows.push((entry.contract, funds, -entry.call.amount.signed()));
            }
            let received = payouts.iter().filter(|payout| payout.to == party);
            flows.extend(
                received.filter_map(|paid| Some((entry.contract, paid.stake.funds()?, paid.amount.signed()))),
            );
        }
        flows
    }

    /// What one kind of money has come to for a party, by `chain/SYMBOL`, in the deal's order.
    fn changes(&self, party: Party, funds: Funds) -> IndexMap<String, Decimal> {
        let rules = self.rules();
        let mut totals: BTreeMap<usize, (ContractId, i128)> = BTreeMap::new();
        for (contract, _, change) in self.flows(party).into_iter().filter(|flow| flow.1 == funds) {
            let site = &rules.sites()[contract];
            let place = if funds == Funds::Asset { site.asset } else { site.chain };
            let (_, total) = totals.entry(place).or_insert((contract, 0));
            *total = total.saturating_add(change);
        }
        let named = |(contract, total)| {
            let (symbol, decimals) = rules.currency(contract, funds);
            (format!("{}/{symbol}", rules.chain_name(contract)), Decimal::new(total, decimals))
        };
        totals.into_values().filter(|&(_, total)| total != 0).map(named).collect()
    }

    fn transfer_report(&self, leg: &Leg, states: &[&State]) -> TransferReport {
        let (rules, fact) = (self.rules(), leg.fact(states));
        let (asset, decimals) = rules.currency(leg.contract, Funds::Asset);
        let winner =
            fact.and_then(|fact| fact.paid.first()).map(|payout| payout.to).filter(|&to| to != leg.from);
        // A sealed bid locks more than it pays.
        let price = fact.and_then(|fact| fact.paid.iter().find(|payout| payout.cause == Cause::Redeemed));
        let amount = leg.amount.or(price.map(|price| price.amount)).or(fact.map(|fact| fact.call.amount));
        TransferReport {
            from: rules.name(leg.from).into(),
            to: leg.to.or(winner).map(|to| rules.name(to).into()),
            status: rules.status(leg, states),
            chain: rules.chain_name(leg.contract).into(),
            asset: asset.into(),
            amount: amount.map(|amount| amount.decimal(decimals)),
        }
    }
}
