//! A history as moments in time, and as spans during which money was locked.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::{Action, Amount, Cause, Decimal, Entry, Funds, History, Leg, Party, Signers, Step};

/// What sort of thing happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MomentKind {
    /// A contract accepted a call.
    Call,
    /// A chain refused a call.
    Rejected,
    /// An asset went to its recipient.
    Redeemed,
    /// An asset or a premium went back.
    Refunded,
    /// A premium went to the party that it protects.
    Forfeited,
}

/// One line of the timeline.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    /// Block time, from the deal's start. Parties may act before the start, so it may be negative.
    pub at_ms: i64,
    /// The step that the block is in.
    pub step: Step,
    /// The chain.
    pub chain: String,
    /// The block's height.
    pub height: u64,
    /// The contract's place in the report.
    pub contract: usize,
    /// What sort of thing happened.
    pub kind: MomentKind,
    /// The sender of a call or the payee of a payout. An outsider's call has none.
    pub party: Option<String>,
    /// The name of the step that was taken, or whose stake was paid out.
    pub action: String,
    /// The moment in words.
    pub text: String,
}

/// One asset or premium, from the block that locked it to the one that paid it out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    /// Who locked it.
    pub party: String,
    /// The contract's place in the report.
    pub contract: usize,
    /// The name of the step that locked it.
    pub action: String,
    /// Whether it is a premium and not an asset.
    pub premium: bool,
    /// How much.
    pub amount: Decimal,
    /// Of what.
    pub symbol: String,
    /// The last step in which it could have been locked.
    pub deadline: Step,
    /// When it was locked, from the deal's start.
    pub from_ms: i64,
    /// When it was paid out, if it has been.
    pub until_ms: Option<i64>,
    /// Why it was paid out, if it has been.
    pub fate: Option<Cause>,
    /// Who was paid, and how much.
    pub paid: Vec<(String, Decimal)>,
}

fn collects(entry: &Entry) -> bool {
    entry.result.is_ok() && matches!(entry.call.action, Action::Settle | Action::Timeout { .. })
}

impl History {
    /// Why a contract had something to pay out by the time of this call.
    fn why_due(&self, entry: &Entry) -> String {
        let (rules, state) = (self.rules(), &self.states()[entry.contract]);
        let passed = self.clock().step_at(entry.stamp.time_ms).saturating_sub(1).min(rules.last_step());
        let legs = || rules.legs().iter().filter(|leg| leg.contract == entry.contract);
        let missed = |leg: &Leg| {
            let deadline = rules.demand(leg.contract, leg.action, &Signers::none()).ok()?.deadline;
            let deed = if leg.is_trade { "traded" } else { "escrowed" };
            let text = || format!("deadline {deadline} passed and {} had not {deed}", rules.name(leg.from));
            (!state.has(leg.action) && deadline <= passed).then(text)
        };
        let is_returned = |leg: &&Leg| {
            entry.result.iter().flatten().any(|paid| paid.stake == leg.action && paid.to == leg.from)
        };
        // A missed escrow explains only the first payout that follows it.
        let is_earlier = |other: &Entry| {
            other.contract == entry.contract && other.stamp.height < entry.stamp.height && collects(other)
        };
        let missed = legs().find_map(missed).filter(|_| !self.entries().iter().any(is_earlier));
        match (missed, legs().find(is_returned).and_then(|leg| leg.to)) {
            _ if passed == 0 => "nothing more can happen there".into(),
            _ if rules.deal().bidding().is_some() => {
                format!("deadline {passed} passed and the auction is over")
            }
            (Some(missed), _) => missed,
            (_, Some(to)) => format!("deadline {passed} passed and {} had not redeemed", rules.name(to)),
            _ => format!("deadline {passed} passed"),
        }
    }

    /// A call and its payouts as lines of the timeline.
    pub fn moments(&self, entry: &Entry) -> Vec<Moment> {
        let (rules, contract) = (self.rules(), entry.contract);
        let moment = |kind, party: Option<Party>, actor: Option<Party>, action, text| Moment {
            at_ms: self.clock().since_start(entry.stamp.time_ms),
            step: self.clock().step_at(entry.stamp.time_ms),
            chain: rules.chain_name(contract).into(),
            height: entry.stamp.height,
            contract,
            kind,
            party: party.map(|party| rules.name(party).into()),
            action: rules.step_name(actor.unwrap_or(Party::MAX), action).to_string(),
            text,
        };
        let text = rules.describe_call(contract, entry.sender, &entry.call);
        let text = if collects(entry) { format!("{}, so {text}", self.why_due(entry)) } else { text };
        let call = |kind, text| moment(kind, entry.sender, entry.sender, entry.call.action, text);
        let payouts = match &entry.result {
            Ok(payouts) => payouts.iter().filter(|payout| payout.amount > Amount::ZERO),
            Err(reason) => return vec![call(MomentKind::Rejected, format!("rejected: {text} ({reason})"))],
        };
        let paid = payouts.map(|payout| {
            let kind = match payout.cause {
                Cause::Redeemed => MomentKind::Redeemed,
                Cause::Refunded => MomentKind::Refunded,
                Cause::Forfeited => MomentKind::Forfeited,
            };
            moment(
                kind,
                Some(payout.to),
                Some(payout.owner),
                payout.stake,
                rules.describe_payout(contract, payout),
            )
        });
        [call(MomentKind::Call, text)].into_iter().chain(paid).collect()
    }

    /// Every asset and premium that has been locked, in order of time.
    pub fn locks(&self) -> Vec<Lock> {
        let (rules, mut locks, mut places) = (self.rules(), Vec::<Lock>::new(), FxHashMap::default());
        for entry in self.entries() {
            let (Ok(payouts), call, contract) = (&entry.result, &entry.call, entry.contract) else {
                continue;
            };
            let at_ms = self.clock().since_start(entry.stamp.time_ms);
            if let (Some(funds), Some(party), true) =
                (call.action.funds(), entry.sender, call.amount > Amount::ZERO)
            {
                let (symbol, decimals) = rules.currency(contract, funds);
                places.insert((contract, call.action), (locks.len(), decimals));
                locks.push(Lock {
                    party: rules.name(party).into(),
                    contract,
                    action: rules.step_name(party, call.action).to_string(),
                    premium: funds == Funds::Premium,
                    amount: call.amount.decimal(decimals),
                    symbol: symbol.into(),
                    deadline: rules
                        .demand(contract, call.action, &call.signers)
                        .map_or(0, |demand| demand.deadline),
                    from_ms: at_ms,
                    until_ms: None,
                    fate: None,
                    paid: Vec::new(),
                });
            }
            for payout in payouts {
                let Some(&(place, decimals)) = places.get(&(contract, payout.stake)) else { continue };
                let lock = &mut locks[place];
                (lock.until_ms, lock.fate) =
                    (Some(at_ms), Cause::of_whole(lock.fate.into_iter().chain([payout.cause])));
                lock.paid.push((rules.name(payout.to).into(), payout.amount.decimal(decimals)));
            }
        }
        locks.sort_by_key(|lock| lock.from_ms);
        locks
    }
}
