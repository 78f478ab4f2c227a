//! The report, its guarantees, and the sentence that sums a deal up.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::timeline::{Lock, Moment};
use crate::{Decimal, Status, Step, judge::fault::Fault, premium_text};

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
    /// It lost no asset, or got all that the terms give for it. A compliant seller sold to the highest bid.
    /// No rival committed after it opened a sealed bid. No contract paid out more or less than it took in.
    pub safe: bool,
    /// Its net premium is at least what it was owed for locking in vain.
    pub hedged: bool,
}

/// How one party fared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// The premiums that it won or lost, in each chain's coin, as `chain/COIN`.
    #[serde(default)]
    pub premium_coins: IndexMap<String, Decimal>,
}

/// A call that was due and never landed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Missed {
    /// The name of its step.
    pub action: String,
    /// Its deadline.
    pub deadline: Step,
}

/// What became of one transfer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// Its amount. A bid that was never made has none. For a sealed bid it is the price if that was paid,
    /// and otherwise what was locked.
    pub amount: Option<Decimal>,
}

/// One of the deal's contracts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ContractReport {
    /// What it holds, such as `alice→bob APR`.
    pub name: String,
    /// Its chain.
    pub chain: String,
}

/// What happened in a deal, and whether the guarantees held.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// What people call such a deal. A report of an earlier version has none.
    #[serde(default)]
    pub title: String,
    /// Whether the base protocol was played.
    pub unhedged: bool,
    /// The last deadline.
    pub steps: u32,
    /// The length of a step.
    pub delta_ms: u64,
    /// The premium unit's name, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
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
    /// What is wrong in the books, apart from how each party fared.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Fault>,
}

/// `a`, `a and b`, or `a, b and c`.
fn listed(mut items: Vec<String>) -> String {
    match items.pop() {
        Some(last) if !items.is_empty() => format!("{} and {last}", items.join(", ")),
        last => last.unwrap_or_default(),
    }
}

impl Report {
    /// Whether both guarantees held, and the books are in order.
    pub fn held(&self) -> bool {
        self.guarantees.safe && self.guarantees.hedged && self.binding_faults().next().is_none()
    }

    fn binding_faults(&self) -> impl Iterator<Item = Fault> {
        let complies = |party| self.parties.get_index(party).is_some_and(|(_, party)| party.compliant);
        self.faults.iter().copied().filter(move |fault| fault.is_binding(complies))
    }

    fn fault_text(&self, fault: Fault) -> String {
        let name = |contract: usize| self.contracts.get(contract).map_or("", |known| known.name.as_str());
        let party_name = |party: usize| self.parties.get_index(party).map_or("", |(name, _)| name.as_str());
        match fault {
            Fault::Unbalanced { contract } => {
                format!("{} paid out more or less than it took in, so it was not safe", name(contract))
            }
            Fault::Stuck { contract } => format!("money stays locked in {} for good", name(contract)),
            Fault::OffTerms { party } => {
                format!("{}'s assets did not change as the terms say", party_name(party))
            }
            Fault::Exposed { party } => {
                format!(
                    "{} complied and a rival committed after seeing its bid, so it was not safe",
                    party_name(party)
                )
            }
            Fault::Unfair => {
                "the seller complied and the lot was not sold to the highest bid, so it was not safe".into()
            }
        }
    }

    /// A premium with the name of the deal's unit.
    pub fn premium_text(&self, amount: Decimal) -> String {
        premium_text(amount, self.unit.as_deref())
    }

    /// Works out [`Report::guarantees`] and [`Report::verdict`] from the parties. Call it again after
    /// changing who counts as compliant.
    pub fn judge(&mut self) {
        let wronged = |test: fn(&PartyReport) -> bool| {
            self.parties.iter().find(|(_, party)| party.compliant && test(party))
        };
        let robbed = wronged(|party| !party.safe);
        let short = wronged(|party| party.premium_net < party.premium_owed);
        let is_unsafe =
            |fault| matches!(fault, Fault::Unbalanced { .. } | Fault::Unfair | Fault::Exposed { .. });
        let safe = robbed.is_none() && !self.binding_faults().any(is_unsafe);
        self.guarantees = Guarantees { safe, hedged: short.is_none() };
        let conclusion = match (robbed, short, self.binding_faults().next()) {
            (Some((name, _)), ..) => {
                format!("{name} complied and paid without being paid, so it was not safe")
            }
            (_, Some((name, party)), _) => format!(
                "{name} complied and nets a premium of {} where it is owed {}, so it was not hedged",
                self.premium_text(party.premium_net),
                self.premium_text(party.premium_owed)
            ),
            (.., Some(fault)) => self.fault_text(fault),
            _ => format!("{}, and every compliant party is safe and hedged", self.payments()),
        };
        self.verdict = format!("{}: {conclusion}.", self.story());
    }

    fn story(&self) -> String {
        let ending = match self.outcome {
            Outcome::Completed => "completed",
            Outcome::Aborted => "was aborted",
            Outcome::Partial => "went through only in part",
        };
        let deviators = || self.parties.iter().filter(|(_, party)| !party.compliant);
        let has_culprit = deviators().any(|(_, party)| party.missed.is_some());
        let mut by_deed: IndexMap<String, Vec<String>> = IndexMap::new();
        for (name, party) in deviators() {
            let deed = match party.deviations.iter().find_map(|how| how.strip_prefix("halt@")) {
                // Another party ended the deal before this one's turn to leave came.
                Some(_) if has_culprit && party.missed.is_none() && party.deviations.len() == 1 => continue,
                Some(step) => format!("walked away at {step}"),
                None => format!("deviated ({})", party.deviations.join(", ")),
            };
            by_deed.entry(deed).or_default().push(name.clone());
        }
        match listed(by_deed.into_iter().map(|(deed, names)| format!("{} {deed}", listed(names))).collect()) {
            nobody if nobody.is_empty() => format!("The deal {ending}"),
            culprits => format!("The deal {ending} after {culprits}"),
        }
    }

    fn payments(&self) -> String {
        let nets = || self.parties.iter().map(|(name, party)| (name, party.premium_net));
        let paid: Vec<String> = (nets().filter(|(_, net)| *net < Decimal::ZERO))
            .map(|(name, net)| format!("{name} paid {}", self.premium_text(net.negated())))
            .collect();
        let won: Vec<String> = nets()
            .filter(|(_, net)| *net > Decimal::ZERO)
            .map(|(name, net)| format!("{name} got {}", self.premium_text(net)))
            .collect();
        match won.len() {
            0 => "nobody lost a premium".into(),
            1..=3 => format!("{} in premiums, {}", listed(paid), listed(won)),
            many => format!("{} in premiums, {many} parties were compensated", listed(paid)),
        }
    }
}
