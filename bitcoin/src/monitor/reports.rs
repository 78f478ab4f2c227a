//! What the monitor tells the agent, and through it the user.

use std::collections::{BTreeMap, HashSet};

use bitcoin::{Amount, OutPoint, Txid, hashes::Hash};
use earnest_core::{Action, Call, DealId, Proof, Signers, Stamp};
use earnest_link::{Balance, Event, FoundDeal, Standing, Update};

use super::{
    LegId, Monitor,
    leg::{FundingSpend, LegMonitor, LockState},
};
use crate::{
    leg::{
        scripts::SECRET,
        trail::{BlockPosition, MinedCall},
    },
    wallet::coins::total,
};

/// What one stream has told of each leg.
#[derive(Default)]
pub(crate) struct Told(BTreeMap<LegId, ToldOfLeg>);

#[derive(Default)]
struct ToldOfLeg {
    calls: Vec<Txid>,
    secret: bool,
    cancellation: bool,
}

/// A hash as explorers write it, which is backwards.
pub(crate) fn as_written(hash: impl Hash<Bytes = [u8; 32]>) -> Vec<u8> {
    hash.to_byte_array().into_iter().rev().collect()
}

impl LegMonitor {
    fn confirmed_calls(&self, confirmed: u32) -> Vec<MinedCall> {
        self.calls().into_iter().take_while(|call| call.at.height <= confirmed).collect()
    }

    /// Whether a reorg has taken away a call that was reported as confirmed, and it is not confirmed again.
    fn is_reorged(&self, confirmed: u32) -> bool {
        let actions = self.confirmed_calls(confirmed).into_iter().map(|call| call.action);
        !actions.take(self.relied_on.len()).eq(self.relied_on.iter().copied())
    }

    fn event(&self, action: Action, at: BlockPosition, sequence: usize) -> Option<Event> {
        let (terms, contract) = (&self.contract.agreement, self.contract.id);
        let demand = terms.rules.demand(contract, action, &Signers::none()).ok()?;
        let secret = self.record.trail.secret.filter(|_| action == SECRET).map_or(Vec::new(), Vec::from);
        Some(Event {
            deal: terms.id(),
            contract,
            sequence: sequence.try_into().ok()?,
            stamp: Stamp { height: at.height.into(), time_ms: u64::from(at.time_s) * 1000 },
            mined_ms: (at.own_time_s > 0).then(|| u64::from(at.own_time_s) * 1000),
            sender: terms.account(terms.rules.sites()[contract].chain, demand.sender?).into(),
            call: Call { action, amount: demand.amount, signers: Signers::none() },
            proof: Proof { secret, signatures: Vec::new() },
            rejection: None,
        })
    }

    /// The confirmed calls that are not among those `told`. They are relied on from now.
    fn events(&mut self, confirmed: u32, told: &mut Vec<Txid>) -> Vec<Event> {
        let calls = self.confirmed_calls(confirmed);
        let known = calls.iter().zip(&*told).take_while(|(call, txid)| call.txid == **txid).count();
        self.relied_on = calls.iter().map(|call| call.action).collect();
        *told = calls.iter().map(|call| call.txid).collect();
        calls
            .iter()
            .enumerate()
            .skip(known)
            .filter_map(|(sequence, call)| self.event(call.action, call.at, sequence))
            .collect()
    }

    /// The transaction that cancelled the lock, if one has.
    fn cancelled(&self) -> Option<FundingSpend> {
        self.record.funding_spend.filter(|spend| self.record.cancellation.fee_of(spend.txid).is_some())
    }

    /// A line for the deal's timeline, once the lock has been cancelled for good.
    fn cancellation_event(&self) -> Option<Event> {
        let event = self.event(
            self.own_lock()?,
            self.cancelled().filter(|_| self.record.lock == LockState::Void)?.at,
            0,
        )?;
        Some(Event { rejection: Some("it was not mined in time, and was cancelled".into()), ..event })
    }
}

impl Monitor {
    /// The secrets that a stream has not told of yet. They hold whatever state the monitor is in.
    pub(crate) fn overheard(&self, told: &mut Told) -> Vec<(DealId, [u8; 32])> {
        let news = |(id, leg): (&LegId, &LegMonitor)| {
            let secret = leg.record.trail.secret.filter(|_| leg.is_tracked)?;
            (!std::mem::replace(&mut told.0.entry(*id).or_default().secret, true)).then_some((id.0, secret))
        };
        self.legs.iter().filter_map(news).collect()
    }

    /// All that a stream has not told of yet, but for the head.
    pub(crate) fn news(&mut self, told: &mut Told) -> Update {
        told.0.retain(|id, _| self.legs.get(id).is_some_and(|leg| leg.is_tracked));
        let (standing, confirmed, mut events) = (self.standing(), self.confirmed(), Vec::new());
        for (id, leg) in self.legs.iter_mut().filter(|(_, leg)| leg.is_tracked && leg.record.is_read) {
            let told = told.0.entry(*id).or_default();
            if standing.reorged.contains(&id.0) {
                told.calls.clear();
                continue;
            }
            events.extend(leg.events(confirmed, &mut told.calls));
            events.extend(
                leg.cancellation_event().filter(|_| !std::mem::replace(&mut told.cancellation, true)),
            );
        }
        Update { events, overheard: self.overheard(told), standing: Some(standing), ..Update::default() }
    }

    /// A leg's confirmed calls, which are relied on in place of any that were before.
    pub(crate) fn calls(&mut self, id: LegId) -> Vec<Event> {
        let confirmed = self.confirmed();
        self.legs.get_mut(&id).map_or(Vec::new(), |leg| leg.events(confirmed, &mut Vec::new()))
    }

    pub(crate) fn standing(&self) -> Standing {
        let legs = |is_so: &dyn Fn(&LegMonitor) -> bool| {
            let tracked = self.legs.iter().filter(|(_, leg)| leg.is_tracked && leg.record.is_read);
            Vec::from_iter(tracked.filter(|(_, leg)| is_so(leg)).map(|(id, _)| *id))
        };
        let deals = |legs: Vec<LegId>| legs.into_iter().map(|(deal, _)| deal).collect();
        Standing {
            fees: Some(self.going.market()),
            voided: legs(&|leg| leg.record.lock == LockState::Void),
            reorged: deals(legs(&|leg| leg.is_reorged(self.confirmed()))),
            underfunded: deals(legs(&|leg| {
                leg.is_underfunded && leg.is_lock_wanted && leg.record.funding_spend.is_none()
            })),
        }
    }

    pub(crate) fn balance(&self) -> Balance {
        let (all, free) = (self.coins.balance(), total(self.free_coins().iter().map(|coin| coin.value)));
        let reserved = self.reserved();
        let unreserved = self.coins.unspent().filter(|mined| !reserved.contains(&mined.coin.outpoint));
        let unconfirmed = total(unreserved.map(|mined| mined.coin.value)) - free;
        let [total, leaving, held, unconfirmed] =
            [all, self.leaving().min(all), all - free, unconfirmed].map(|amount| amount.to_sat().into());
        Balance { total, leaving, held, unconfirmed }
    }

    /// The deals but for `known` that the agent has not told of: those that the notes have, and those that hints show.
    pub(crate) fn found(&self, known: &HashSet<DealId>) -> Vec<FoundDeal> {
        let is_lost =
            |leg: &&LegMonitor| !known.contains(&leg.leg.deal) && !leg.is_tracked && !leg.record.is_over;
        let found = |leg: &LegMonitor| {
            let is_pending = leg.has_sent_lock() && leg.record.funding_spend.is_none();
            FoundDeal {
                has_played: is_pending || leg.is_lock_mined(),
                terms: Some(leg.contract.agreement.clone()),
                start_ms: Some(leg.contract.agreement.start_ms),
                ..FoundDeal::played(
                    leg.leg.deal,
                    Vec::from_iter(leg.record.trail.secret),
                    is_pending || leg.holds_money(),
                )
            }
        };
        self.legs.values().filter(is_lost).map(found).chain(self.stray_deals()).collect()
    }

    /// What this client's mined transactions in a leg have paid. `None` if it has lost track of one.
    pub(crate) fn fees_paid(&self, id: LegId) -> Option<Amount> {
        let leg = self.legs.get(&id)?;
        let (rules, me) = (&leg.contract.agreement.rules, leg.role().map(|role| leg.leg.parties[role]));
        let is_own = |call: &MinedCall| {
            rules.demand(id.1, call.action, &Signers::none()).is_ok_and(|demand| demand.sender == me)
        };
        let of_calls =
            leg.calls().into_iter().filter(is_own).map(|call| leg.order(call.action)?.sent.fee_of(call.txid));
        of_calls.chain(leg.cancelled().map(|spend| leg.record.cancellation.fee_of(spend.txid))).sum()
    }

    /// A leg's transactions so far, and its descriptors.
    pub(crate) fn references(&self, id: LegId) -> Vec<(String, String)> {
        let Some(leg) = self.legs.get(&id) else { return Vec::new() };
        let name = |action| match action {
            Action::Lock { level: 0 } => "escrow",
            Action::Lock { .. } => "deposit",
            SECRET => "redemption",
            _ => "timeout",
        };
        let mined = leg.calls().into_iter().filter(|call| call.output != Some(OutPoint::null()));
        let mut lines: Vec<(String, String)> =
            mined.map(|call| (name(call.action).into(), call.txid.to_string())).collect();
        lines.extend(leg.cancelled().map(|spend| ("cancellation".into(), spend.txid.to_string())));
        for order in leg.record.orders.iter().filter(|order| !leg.has_mined(order.action)) {
            lines.extend(
                order
                    .sent
                    .last_out()
                    .map(|txid| (format!("{}, not mined", name(order.action)), txid.to_string())),
            );
        }
        let origin = leg.own.as_ref().map(|(role, key)| (*role, self.keys.origin_of(key)));
        for (level, label) in leg.leg.levels.iter().zip(["escrow descriptor", "deposit descriptor"]).rev() {
            lines.push((label.into(), leg.leg.descriptor(level, origin.clone())));
        }
        lines
    }
}
