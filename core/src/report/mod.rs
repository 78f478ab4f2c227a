//! The judgement of a deal, as `earnest run --json` prints it.

mod timeline;
mod verdict;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
pub use timeline::{Lock, Moment, MomentKind};

use crate::{Decimal, Deviation, Funds, History, Leg, Party, Rules, State, Status, Step};

/// How much of the deal went through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Every transfer was redeemed; in an auction, the lot was delivered and paid for.
    Completed,
    /// No transfer was redeemed.
    Aborted,
    /// Some were.
    Partial,
}

/// Whether every compliant party got each guarantee.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guarantees {
    /// If any of its outgoing transfers was redeemed, all its incoming ones were.
    pub safe: bool,
    /// Its net premium is at least what it was owed for locking in vain.
    pub hedged: bool,
}

/// How one party fared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PartyReport {
    /// Whether it kept to the protocol.
    pub compliant: bool,
    /// Its deviations, as `--deviate` spells them.
    pub deviations: Vec<String>,
    /// The first call that compliant play asked of it and that it never made.
    pub missed: Option<Missed>,
    /// Whether it got what it paid for.
    pub safe: bool,
    /// Premiums won less premiums lost.
    pub premium_net: Decimal,
    /// The least net premium that compliance promised it.
    pub premium_owed: Decimal,
    /// The change in each `chain/ASSET` that changed, premiums apart.
    pub assets: IndexMap<String, Decimal>,
}

/// A call that was due and never landed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Missed {
    /// The name of its step.
    pub action: String,
    /// Its deadline.
    pub deadline: Step,
}

/// What became of one transfer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TransferReport {
    /// The sender.
    pub from: String,
    /// The recipient. A lot that nobody won has none.
    pub to: Option<String>,
    /// Its fate.
    pub status: Status,
    /// Its chain.
    pub chain: String,
    /// Its asset.
    pub asset: String,
    /// Its amount. A bid that was never made has none.
    pub amount: Option<Decimal>,
}

/// One of the deal's contracts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ContractReport {
    /// What it holds, such as `alice→bob APR`.
    pub name: String,
    /// Its chain.
    pub chain: String,
}

/// What happened in a deal, and whether the guarantees held.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// How much went through.
    pub outcome: Outcome,
    /// Whether the guarantees held.
    pub guarantees: Guarantees,
    /// The outcome in one sentence.
    pub verdict: String,
    /// Blocks from the start until all was settled, on the slowest chain.
    pub blocks: u64,
    /// The protocol, as deal files spell it.
    pub kind: String,
    /// Whether the base protocol was played.
    pub unhedged: bool,
    /// The last deadline.
    pub steps: u32,
    /// The length of a step.
    pub delta_ms: u64,
    /// The parties, in file order.
    pub parties: IndexMap<String, PartyReport>,
    /// The transfers, in file order; in an auction, the lot and then each bid.
    pub transfers: Vec<TransferReport>,
    /// The contracts, which locks and moments name by their place.
    pub contracts: Vec<ContractReport>,
    /// Each asset and premium that was locked, and for how long.
    pub locks: Vec<Lock>,
    /// Every call and payout, in order of time.
    pub timeline: Vec<Moment>,
}

impl Report {
    /// Whether both guarantees held.
    pub fn held(&self) -> bool {
        self.guarantees.safe && self.guarantees.hedged
    }
}

impl Rules {
    /// How much of the deal has gone through, given the state of every contract.
    pub fn outcome(&self, states: &[&State]) -> Outcome {
        let redeemed = self.legs().iter().filter(|leg| self.status(leg, states) == Status::Redeemed).count();
        // Of an auction's legs, only the lot and one bid can be redeemed.
        let all = if self.deal().transfers().is_empty() { 2 } else { self.legs().len() };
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
        let party = |party: Party| {
            let miss = misses.get(party).copied().flatten();
            let deviations = cast.get(party).map_or(&[][..], Vec::as_slice);
            let standing = rules.standing(party, &states);
            let report = PartyReport {
                compliant: deviations.iter().all(Deviation::is_compliant),
                deviations: deviations.iter().map(|deviation| deviation.text(rules)).collect(),
                missed: miss.map(|miss| Missed { action: miss.step.to_string(), deadline: miss.deadline }),
                safe: standing.safe,
                premium_net: standing.premium_net,
                premium_owed: standing.premium_owed,
                assets: self.asset_changes(party),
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
            unhedged: !rules.deal().hedged,
            steps: rules.last_step(),
            delta_ms: rules.deal().delta_ms,
            parties: (0..rules.deal().parties.len()).map(party).collect(),
            transfers: rules.legs().iter().map(|leg| self.transfer_report(leg, &states)).collect(),
            contracts: (0..states.len()).map(contract).collect(),
            locks: self.locks(),
            timeline,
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

    fn asset_changes(&self, party: Party) -> IndexMap<String, Decimal> {
        let (rules, deal) = (self.rules(), self.rules().deal());
        let mut changes = vec![0i128; deal.assets.len()];
        for (contract, _, change) in self.flows(party).into_iter().filter(|flow| flow.1 == Funds::Asset) {
            let total = &mut changes[rules.sites()[contract].asset];
            *total = total.saturating_add(change);
        }
        let changed = deal.assets.iter().zip(changes).filter(|(_, change)| *change != 0);
        changed
            .map(|(asset, change)| {
                (
                    format!("{}/{}", deal.chains[asset.chain].name, asset.symbol),
                    Decimal::new(change, asset.decimals),
                )
            })
            .collect()
    }

    fn transfer_report(&self, leg: &Leg, states: &[&State]) -> TransferReport {
        let (rules, fact) = (self.rules(), leg.fact(states));
        let (asset, decimals) = rules.currency(leg.contract, Funds::Asset);
        let winner =
            fact.and_then(|fact| fact.paid.first()).map(|payout| payout.to).filter(|&to| to != leg.from);
        TransferReport {
            from: rules.name(leg.from).into(),
            to: leg.to.or(winner).map(|to| rules.name(to).into()),
            status: rules.status(leg, states),
            chain: rules.chain_name(leg.contract).into(),
            asset: asset.into(),
            amount: leg.amount.or(fact.map(|fact| fact.call.amount)).map(|amount| amount.decimal(decimals)),
        }
    }
}
