//! All that the client knows of one leg, and what it has been asked to get mined there.

use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use earnest_core::{Action, Call, ContractId, Proof, Signers, Stamp};
use earnest_link::{Contract, Event, Preparation};
use serde::{Deserialize, Serialize};

use super::outlet::Outlet;
use crate::{
    Error,
    leg::{
        handover::Handover,
        scripts::{Leg, SECRET, deadline_ms},
        trail::{Made, Spot, Trail},
    },
    wallet::building::Bid,
};

/// What a party settles as it signs. The agent stores it with the deal.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Plan {
    /// The tip at that time.
    pub(crate) height: u32,
    /// The coins that are kept for its lock, in the order in which they were chosen. So every version of the lock that
    /// can still be mined spends the first.
    pub(crate) coins: Vec<OutPoint>,
    /// A depositor's deposit at each rate, the cheapest first. The premium is the first output.
    pub(crate) deposits: Vec<Bid>,
}

/// A call that is to be mined.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Order {
    pub(crate) action: Action,
    pub(crate) secret: Option<[u8; 32]>,
    /// Whether it is wanted after its deadline too.
    pub(crate) may_be_late: bool,
    pub(crate) outlet: Outlet,
}

/// The transaction that spent a coin of the plan's.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Outlay {
    pub(crate) txid: Txid,
    pub(crate) at: Spot,
    pub(crate) is_lock: bool,
}

/// The part of a [`Dossier`] that outlives the process.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Notes {
    #[serde(with = "hex")]
    pub(crate) terms: Vec<u8>,
    pub(crate) contract: ContractId,
    pub(crate) plan: Option<Plan>,
    #[serde(with = "hex")]
    handover: Vec<u8>,
    /// Whether the trail covers every block up to the wallet's tip.
    pub(crate) is_read: bool,
    pub(crate) trail: Trail,
    pub(crate) outlay: Option<Outlay>,
    /// This client's lock as it was last mined, and whether it has ever been confirmed.
    pub(crate) mined_lock: Option<Transaction>,
    #[serde(default)]
    pub(crate) was_confirmed: bool,
    /// The same for the other party's escrow.
    pub(crate) mined_escrow: Option<Transaction>,
    #[serde(default)]
    pub(crate) was_escrow_confirmed: bool,
    /// Whether the lock's deadline has passed without its being sent, which frees its coins.
    #[serde(default)]
    is_released: bool,
    pub(crate) orders: Vec<Order>,
    /// Whether the lock may have been sent although no order tells of it.
    pub(crate) may_have_locked: bool,
    pub(crate) cancellation: Outlet,
    /// Whether the agent has finished the deal.
    pub(crate) is_over: bool,
}

pub(crate) struct Dossier {
    pub(crate) contract: Contract,
    pub(crate) leg: Arc<Leg>,
    /// The level that this client locks, and its place among the leg's parties. An observer has none.
    pub(crate) own_level: Option<usize>,
    pub(crate) handover: Handover,
    pub(crate) notes: Notes,
    /// Whether this process has been told of the deal.
    pub(crate) is_wanted: bool,
    /// The calls that this process has reported as confirmed.
    pub(crate) relied_on: Vec<Action>,
    /// Whether the lock can no longer be mined.
    pub(crate) is_void: bool,
    /// Whether the agent still wants the lock mined. It has to say so again after a restart.
    pub(crate) is_lock_wanted: bool,
    /// Whether the notes came from the file, which may be an old copy.
    is_reloaded: bool,
}

impl Dossier {
    pub(crate) fn new(contract: Contract, account: &[u8], notes: Option<Notes>) -> Result<Self, Error> {
        let (terms, leg) = (&contract.agreement, Leg::of(&contract.agreement, contract.id)?);
        let me = terms.party_with_account(terms.rules.sites()[contract.id].chain, account);
        let fresh = || Notes { terms: terms.encoded().into(), contract: contract.id, ..Notes::default() };
        let (is_reloaded, notes) = (notes.is_some(), notes.unwrap_or_else(fresh));
        Ok(Self {
            own_level: leg.parties.iter().position(|&party| Some(party) == me),
            handover: Handover::read(&leg, &notes.handover).unwrap_or_default(),
            leg: Arc::new(leg),
            is_wanted: false,
            relied_on: Vec::new(),
            is_void: notes.is_released,
            is_lock_wanted: false,
            is_reloaded,
            contract,
            notes,
        })
    }

    /// Takes what the agent has stored. A plan that is news here may have been carried out before.
    pub(crate) fn brief(&mut self, preparation: &Preparation) {
        if self.notes.plan.is_none() {
            self.notes.plan = serde_json::from_slice(&preparation.kept).ok();
            self.notes.may_have_locked = self.notes.plan.is_some();
            self.notes.is_read = false;
        }
        if self.notes.handover != preparation.handover
            && let Ok(handover) = Handover::read(&self.leg, &preparation.handover)
        {
            (self.handover, self.notes.handover) = (handover, preparation.handover.clone());
        }
    }

    pub(crate) fn deadline_ms(&self, action: Action) -> u64 {
        deadline_ms(&self.contract.agreement, self.contract.id, action)
    }

    /// This client's lock, if it has one.
    pub(crate) fn own_lock(&self) -> Option<Action> {
        self.own_level.filter(|&level| level < self.leg.levels.len()).map(|level| Action::Lock { level })
    }

    pub(crate) fn order(&self, action: Action) -> Option<&Order> {
        self.notes.orders.iter().find(|order| order.action == action)
    }

    pub(crate) fn order_mut(&mut self, action: Action) -> Option<&mut Order> {
        self.notes.orders.iter_mut().find(|order| order.action == action)
    }

    /// Orders a call. One that is on order already can only gain leave to be late.
    pub(crate) fn place(&mut self, action: Action, secret: Option<[u8; 32]>, may_be_late: bool) {
        match self.order_mut(action) {
            Some(order) => order.may_be_late |= may_be_late,
            None => self.notes.orders.push(Order { action, secret, may_be_late, outlet: Outlet::default() }),
        }
    }

    /// Whether an order says that the lock has gone out.
    pub(crate) fn has_record_of_lock(&self) -> bool {
        self.own_lock().and_then(|lock| self.order(lock)).is_some_and(|order| order.outlet.is_out)
    }

    /// Whether the node may have had this client's lock.
    pub(crate) fn has_sent_lock(&self) -> bool {
        self.notes.may_have_locked || self.has_record_of_lock()
    }

    /// The same, or whether an earlier process could have sent it after the file's copy was made.
    pub(crate) fn may_have_sent_lock(&self) -> bool {
        // Any premium counts, since the copy may be older than the pre-signature too.
        let has_premium = self.notes.trail.unspent(1).next().is_some();
        let lacks_premium = self.own_level == Some(0) && self.leg.is_hedged() && !has_premium;
        self.has_sent_lock() || (self.is_reloaded && self.is_wanted && !lacks_premium)
    }

    /// Frees the coins of a lock that was never sent. That outlives the process only if the agent knows the deal,
    /// since otherwise a backup may yet bring word of it.
    pub(crate) fn release_coins(&mut self) {
        (self.is_void, self.notes.is_released) = (true, self.is_wanted && self.notes.plan.is_some());
    }

    pub(crate) fn coins(&self) -> &[OutPoint] {
        self.notes.plan.as_ref().map_or(&[], |plan| &plan.coins)
    }

    /// The coins that nothing else may spend. A deal that was prepared and never stored keeps none.
    pub(crate) fn reserved(&self) -> &[OutPoint] {
        if !self.is_void && (self.is_wanted || self.has_sent_lock()) { self.coins() } else { &[] }
    }

    fn spends_coins(&self, transaction: &Transaction) -> bool {
        transaction.input.iter().any(|input| self.coins().contains(&input.previous_output))
    }

    pub(crate) fn concerns(&self, transaction: &Transaction) -> bool {
        self.leg.is_touched_by(transaction) || self.spends_coins(transaction)
    }

    pub(crate) fn read(&mut self, transaction: &Transaction, at: Spot) {
        self.notes.trail.read(&self.leg, transaction, at);
        if self.notes.outlay.is_none_or(|outlay| !outlay.is_lock) && self.spends_coins(transaction) {
            let is_lock = self.leg.is_paid_by(transaction);
            self.notes.outlay = Some(Outlay { txid: transaction.compute_txid(), at, is_lock });
            if is_lock {
                self.notes.mined_lock = Some(transaction.clone());
            }
        }
        if self.leg.is_paid_by(transaction)
            && self.others_escrow().is_some_and(|escrow| escrow.txid == transaction.compute_txid())
        {
            self.notes.mined_escrow = Some(transaction.clone());
        }
    }

    fn others_escrow(&self) -> Option<Made> {
        if self.own_level != Some(1) {
            return None;
        }
        self.calls().into_iter().find(|made| made.action == Action::Lock { level: 0 })
    }

    /// Notes which locks are confirmed.
    pub(crate) fn confirm(&mut self, confirmed: u32) {
        let lock = self.notes.outlay.filter(|outlay| outlay.is_lock);
        self.notes.was_confirmed |= lock.is_some_and(|lock| lock.at.height <= confirmed);
        self.notes.was_escrow_confirmed |=
            self.others_escrow().is_some_and(|made| made.at.height <= confirmed);
    }

    /// The other party's escrow, if it was confirmed once and is now in no block.
    pub(crate) fn undone_escrow(&self) -> Option<&Transaction> {
        let is_awaited = self.calls().iter().all(|made| made.action == Action::Lock { level: 1 });
        self.notes.mined_escrow.as_ref().filter(|_| self.notes.was_escrow_confirmed && is_awaited)
    }

    /// Orders the timeout of a deposit that a reorg has laid open after the deal's end, when no agent would.
    pub(crate) fn reclaim_deposit(&mut self, now_ms: u64) {
        let action = Action::Timeout { level: 1 };
        let is_open = self.notes.is_over && self.own_level == Some(1) && self.open_lock(1).is_some();
        if is_open && now_ms > self.deadline_ms(Action::Lock { level: 0 }) && self.order(action).is_none() {
            self.place(action, None, true);
        }
    }

    pub(crate) fn rewind(&mut self, height: u32) {
        self.notes.trail.rewind(height);
        self.notes.outlay.take_if(|outlay| outlay.at.height > height);
    }

    /// The calls that are in blocks, however shallow.
    pub(crate) fn calls(&self) -> Vec<Made> {
        let own_lock = self.notes.outlay.map(|outlay| outlay.txid);
        let deposits = self.notes.plan.iter().flat_map(|plan| &plan.deposits);
        let is_planned = |output: OutPoint| {
            output.vout == 0 && deposits.clone().any(|own| own.transaction.compute_txid() == output.txid)
        };
        // Only a client that lacks its notes may have made the first lock and not know it.
        let is_unsure = self.notes.plan.is_none() || self.notes.may_have_locked;
        self.notes.trail.calls(&self.leg, |output, escrow| match (self.own_level, self.leg.is_hedged()) {
            (None, _) => Some(u8::from(escrow.is_none())),
            _ if own_lock.is_some_and(|own| own == output.txid || Some(own) == escrow) => Some(0),
            (Some(_), true) if output.is_null() => Some(2),
            (Some(0), true) => self.handover.signature_for(output).map(|_| 1),
            (Some(_), true) => (is_planned(output) || self.notes.plan.is_none()).then_some(1),
            (Some(level), false) => (level == 1 || is_unsure).then_some(1),
        })
    }

    /// The lock of this level, if it is the leg's last call so far.
    pub(crate) fn open_lock(&self, level: usize) -> Option<(OutPoint, Spot)> {
        let last = self.calls().pop().filter(|made| made.action == Action::Lock { level })?;
        Some((last.output?, last.at))
    }

    /// Whether a reorg has taken away a call that was reported as confirmed, and it is not confirmed again.
    pub(crate) fn is_shaken(&self, confirmed: u32) -> bool {
        let deep = self.calls().into_iter().take_while(|made| made.at.height <= confirmed);
        !deep.map(|made| made.action).take(self.relied_on.len()).eq(self.relied_on.iter().copied())
    }

    /// Whether this order would show a secret that has been seen nowhere. A send that failed may never have
    /// arrived. If it did, the secret is found in the pool.
    pub(crate) fn would_disclose(&self, order: &Order) -> bool {
        order.action == SECRET && !order.may_be_late && self.notes.trail.secret.is_none()
    }

    fn event(&self, action: Action, at: Spot, sequence: usize) -> Option<Event> {
        let (terms, contract) = (&self.contract.agreement, self.contract.id);
        let demand = terms.rules.demand(contract, action, &Signers::none()).ok()?;
        let secret = self.notes.trail.secret.filter(|_| action == SECRET).map_or(Vec::new(), Vec::from);
        Some(Event {
            deal: terms.id(),
            contract,
            sequence: sequence.try_into().ok()?,
            stamp: Stamp { height: at.height.into(), time_ms: u64::from(at.time_s) * 1000 },
            sender: terms.account(terms.rules.sites()[contract].chain, demand.sender?).into(),
            call: Call { action, amount: demand.amount, signers: Signers::none() },
            proof: Proof { secret, signatures: Vec::new() },
            rejection: None,
            mined_ms: None,
        })
    }

    /// The calls up to a confirmed height, which are relied on from now.
    pub(crate) fn events(&mut self, confirmed: u32) -> Vec<Event> {
        if self.is_shaken(confirmed) {
            return Vec::new();
        }
        let calls = self.calls().into_iter().take_while(|made| made.at.height <= confirmed).enumerate();
        let events: Vec<Event> =
            calls.filter_map(|(sequence, made)| self.event(made.action, made.at, sequence)).collect();
        self.relied_on.extend(events.iter().skip(self.relied_on.len()).map(|event| event.call.action));
        events
    }

    /// The transaction that cancelled the lock, if one has.
    fn cancelled(&self) -> Option<Outlay> {
        self.notes.outlay.filter(|outlay| self.notes.cancellation.fee_of(outlay.txid).is_some())
    }

    /// A line for the deal's timeline, once the lock has been cancelled for good.
    pub(crate) fn cancellation_event(&self) -> Option<Event> {
        let event = self.event(self.own_lock()?, self.cancelled().filter(|_| self.is_void)?.at, 0)?;
        Some(Event { rejection: Some("it was not mined in time, and was cancelled".into()), ..event })
    }

    /// What this client's mined transactions have paid. `None` if it has lost track of one.
    pub(crate) fn fees_paid(&self) -> Option<Amount> {
        let rules = &self.contract.agreement.rules;
        let me = self.own_level.map(|level| self.leg.parties[level]);
        let is_own = |made: &&Made| {
            rules
                .demand(self.contract.id, made.action, &Signers::none())
                .is_ok_and(|demand| demand.sender == me)
        };
        let calls = self.calls();
        let of_calls =
            calls.iter().filter(is_own).map(|made| self.order(made.action)?.outlet.fee_of(made.txid));
        of_calls.chain(self.cancelled().map(|outlay| self.notes.cancellation.fee_of(outlay.txid))).sum()
    }

    /// The transactions so far, and the descriptors. `origin` is that of this client's key.
    pub(crate) fn references(&self, origin: Option<String>) -> Vec<(String, String)> {
        let name = |action| match action {
            Action::Lock { level: 0 } => "escrow",
            Action::Lock { .. } => "deposit",
            SECRET => "redemption",
            _ => "timeout",
        };
        let calls = self.calls();
        let mined = calls.iter().filter(|made| made.output != Some(OutPoint::null()));
        let mut lines: Vec<(String, String)> =
            mined.map(|made| (name(made.action).into(), made.txid.to_string())).collect();
        lines.extend(self.cancelled().map(|outlay| ("cancellation".into(), outlay.txid.to_string())));
        for order in
            self.notes.orders.iter().filter(|order| calls.iter().all(|made| made.action != order.action))
        {
            let sent = order.outlet.last.as_ref().filter(|_| order.outlet.is_out);
            lines.extend(sent.map(|bid| {
                (format!("{}, not mined", name(order.action)), bid.transaction.compute_txid().to_string())
            }));
        }
        for (level, label) in self.leg.levels.iter().zip(["escrow descriptor", "deposit descriptor"]).rev() {
            lines.push((label.into(), self.leg.descriptor(level, self.own_level.zip(origin.clone()))));
        }
        lines
    }
}
