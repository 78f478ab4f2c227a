//! All that is known of one leg, and what is to be mined there.

use bitcoin::{Amount, BlockHash, OutPoint, Transaction, Txid, hashes::Hash};
use earnest_core::{Action, ContractId};
use earnest_link::{Contract, FoundDeal, Preparation};
use serde::{Deserialize, Serialize};

use super::{Moment, replacements::Replacements};
use crate::{
    Error,
    leg::{
        handover::Handover,
        hint::Hint,
        scripts::{Leg, SECRET, deadline_ms},
        spending::claimed_level,
        trail::{BlockPosition, MinedCall, Trail},
    },
    wallet::{
        building::Bid,
        coins::Coins,
        keys::{DealKey, Keys, Tag},
    },
};

/// What a party settles as it signs. The agent stores it with the deal.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Plan {
    /// The tip at that time.
    pub(super) height: u32,
    /// The coins that are kept for its lock. Every version of the lock that can still be mined spends the first.
    pub(super) coins: Vec<OutPoint>,
    /// A depositor's deposit at each rate, the cheapest first. The premium is the first output.
    pub(super) deposits: Vec<Bid>,
}

/// A call that is to be mined.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Order {
    pub(super) action: Action,
    pub(super) secret: Option<[u8; 32]>,
    /// Whether it is wanted after its deadline too.
    pub(super) may_be_late: bool,
    /// What a lock saves. A claim saves its output.
    #[serde(default)]
    pub(super) saves: Amount,
    #[serde(alias = "outlet")]
    pub(super) sent: Replacements,
}

/// Whether anyone may hold a signed version of this client's lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(super) enum LockState {
    /// It has not left this process, which planned it.
    #[default]
    Unsent,
    /// An earlier process noted no more than that, but its notes may be an old copy.
    Unrecorded,
    /// This process sent it first, and has followed it since.
    Sent,
    /// An earlier process sent it, or may have. It may even have been confirmed.
    Inherited,
    /// It can no longer be mined.
    Void,
}

/// The transaction that spent the first coin of the plan.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(super) struct FundingSpend {
    pub(super) txid: Txid,
    pub(super) at: BlockPosition,
    pub(super) is_lock: bool,
}

/// A lock as it was last mined.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct MinedLock {
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(super) transaction: Transaction,
    pub(super) was_confirmed: bool,
    /// The tip at which it was last sent again after a reorg, and whether the node then refused it outright.
    #[serde(skip)]
    pub(super) resent: Option<(BlockHash, bool)>,
}

/// The part of a [`LegMonitor`] that outlives the process.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Record {
    #[serde(with = "hex")]
    pub(super) terms: Vec<u8>,
    pub(super) contract: ContractId,
    pub(super) plan: Option<Plan>,
    #[serde(with = "hex")]
    pub(super) handover: Vec<u8>,
    /// Whether the trail covers every block that the monitor has read.
    pub(super) is_read: bool,
    pub(super) trail: Trail,
    pub(super) lock: LockState,
    pub(super) funding_spend: Option<FundingSpend>,
    /// By level: this client's lock, and the escrow that it is to redeem.
    pub(super) mined: [Option<MinedLock>; 2],
    pub(super) orders: Vec<Order>,
    pub(super) cancellation: Replacements,
    /// Whether the agent has finished the deal.
    pub(super) is_over: bool,
}

pub(super) struct LegMonitor {
    pub(super) contract: Contract,
    pub(super) leg: Leg,
    /// This client's place among the leg's parties, which is the level that it locks, and its key. An observer has none.
    pub(super) own: Option<(usize, DealKey)>,
    pub(super) handover: Option<Handover>,
    pub(super) record: Record,
    /// Whether the agent has told this process of the deal.
    pub(super) is_tracked: bool,
    /// Whether the agent still wants the lock mined. It has to say so again after a restart.
    pub(super) is_lock_wanted: bool,
    /// Whether the lock bids less than it should, for lack of coins.
    pub(super) is_underfunded: bool,
    /// The calls that this process has reported as confirmed.
    pub(super) relied_on: Vec<Action>,
}

impl LegMonitor {
    pub(super) fn new(contract: Contract, keys: &Keys, stored: Option<Record>) -> Result<Self, Error> {
        let (terms, leg) = (&contract.agreement, Leg::of(&contract.agreement, contract.id)?);
        let own =
            keys.key_in(terms, contract.id).map(|(party, key)| (usize::from(leg.parties[1] == party), key));
        let record = match stored {
            None => Record { terms: terms.encoded().into(), contract: contract.id, ..Record::default() },
            Some(record @ Record { lock: LockState::Unsent, .. }) => {
                Record { lock: LockState::Unrecorded, ..record }
            }
            Some(record @ Record { lock: LockState::Sent, .. }) => {
                Record { lock: LockState::Inherited, ..record }
            }
            Some(record) => record,
        };
        Ok(Self {
            handover: Handover::read(&leg, &record.handover).ok(),
            is_tracked: false,
            is_lock_wanted: false,
            is_underfunded: false,
            relied_on: Vec::new(),
            contract,
            leg,
            own,
            record,
        })
    }

    /// Takes what the agent has stored. A plan that is news here may have been carried out before.
    pub(super) fn brief(&mut self, preparation: &Preparation) {
        if self.record.plan.is_none()
            && let Ok(plan) = serde_json::from_slice(&preparation.kept)
        {
            (self.record.plan, self.record.lock, self.record.is_read) =
                (Some(plan), LockState::Inherited, false);
        }
        if self.record.handover != preparation.handover
            && let Ok(handover) = Handover::read(&self.leg, &preparation.handover)
        {
            (self.handover, self.record.handover) = (Some(handover), preparation.handover.clone());
        }
    }

    pub(super) fn role(&self) -> Option<usize> {
        self.own.as_ref().map(|(role, _)| *role)
    }

    pub(super) fn tag(&self) -> Option<Tag> {
        self.own.as_ref()?.1.tag
    }

    /// Whether a hint is that of this client's lock here.
    pub(super) fn has_made(&self, hint: &Hint) -> bool {
        self.tag() == hint.key.tag && FoundDeal::short_id(self.leg.deal) == hint.deal
    }

    /// The level that this client locks, if the leg has it.
    pub(super) fn own_level(&self) -> Option<usize> {
        self.role().filter(|&level| level < self.leg.levels.len())
    }

    pub(super) fn own_lock(&self) -> Option<Action> {
        self.own_level().map(|level| Action::Lock { level })
    }

    pub(super) fn deadline_ms(&self, action: Action) -> u64 {
        deadline_ms(&self.contract.agreement, self.contract.id, action)
    }

    pub(super) fn order(&self, action: Action) -> Option<&Order> {
        self.record.orders.iter().find(|order| order.action == action)
    }

    pub(super) fn order_mut(&mut self, action: Action) -> Option<&mut Order> {
        self.record.orders.iter_mut().find(|order| order.action == action)
    }

    pub(super) fn lock_order(&self) -> Option<&Order> {
        self.order(self.own_lock()?)
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = &Order> {
        self.record.orders.iter().filter(|order| claimed_level(order.action).is_some())
    }

    /// Orders a call. One that is on order already can only gain leave to be late, or come to save more.
    pub(super) fn place(
        &mut self,
        action: Action,
        secret: Option<[u8; 32]>,
        may_be_late: bool,
        saves: Amount,
    ) {
        match self.order_mut(action) {
            Some(order) => {
                (order.may_be_late, order.saves) = (order.may_be_late || may_be_late, order.saves.max(saves))
            }
            None => self.record.orders.push(Order {
                action,
                secret,
                may_be_late,
                saves,
                sent: Replacements::default(),
            }),
        }
    }

    /// Whether an order would show a secret that has been seen nowhere. A send that failed may never have arrived. If
    /// it did, the secret is found in the pool.
    pub(super) fn would_disclose(&self, order: &Order) -> bool {
        order.action == SECRET && !order.may_be_late && self.record.trail.secret.is_none()
    }

    /// Whether the node may have had this client's lock.
    pub(super) fn has_sent_lock(&self) -> bool {
        matches!(self.record.lock, LockState::Sent | LockState::Inherited)
    }

    pub(super) fn is_lock_mined(&self) -> bool {
        self.record.funding_spend.is_some_and(|spend| spend.is_lock)
    }

    pub(super) fn coins(&self) -> &[OutPoint] {
        self.record.plan.as_ref().map_or(&[], |plan| &plan.coins)
    }

    /// The coins that nothing else may spend. A deal that was prepared and never stored keeps none.
    pub(super) fn reserved(&self) -> &[OutPoint] {
        let is_kept = self.record.lock != LockState::Void && (self.is_tracked || self.has_sent_lock());
        if is_kept { self.coins() } else { &[] }
    }

    fn spends_first_coin(&self, transaction: &Transaction) -> bool {
        transaction.input.iter().any(|input| self.coins().first() == Some(&input.previous_output))
    }

    pub(super) fn concerns(&self, transaction: &Transaction) -> bool {
        self.leg.is_touched_by(transaction) || self.spends_first_coin(transaction)
    }

    /// Takes a block's transactions in their order. `has_own_hint` tells this client's lock where there is no plan.
    pub(super) fn read(&mut self, transaction: &Transaction, at: BlockPosition, has_own_hint: bool) {
        if !self.concerns(transaction) {
            return;
        }
        self.record.trail.read(&self.leg, transaction, at);
        let txid = transaction.compute_txid();
        if !self.is_lock_mined() && (has_own_hint || self.spends_first_coin(transaction)) {
            self.record.funding_spend =
                Some(FundingSpend { txid, at, is_lock: self.leg.is_paid_by(transaction) });
        }
        for (level, _) in self.kept_locks().into_iter().filter(|(_, lock)| lock.txid == txid) {
            let was_confirmed = self.record.mined[level].as_ref().is_some_and(|lock| lock.was_confirmed);
            self.record.mined[level] =
                Some(MinedLock { transaction: transaction.clone(), was_confirmed, resent: None });
        }
    }

    /// The locks in blocks that must come back after a reorg, with their levels.
    fn kept_locks(&self) -> Vec<(usize, MinedCall)> {
        let kept = |call: MinedCall| match call.action {
            Action::Lock { level } if Some(level) <= self.role() => Some((level, call)),
            _ => None,
        };
        self.calls().into_iter().filter_map(kept).collect()
    }

    /// A lock that was confirmed once, and that is in no block although it still could be.
    pub(super) fn undone(&self, level: usize) -> Option<&MinedLock> {
        let lock = self.record.mined.get(level)?.as_ref().filter(|lock| lock.was_confirmed)?;
        let is_void = self.own_level() == Some(level) && self.record.lock == LockState::Void;
        let is_awaited = self.calls().iter().all(|call| call.action == Action::Lock { level: level + 1 });
        (is_awaited && !is_void).then_some(lock)
    }

    /// Whether that is so, and the node has not refused it outright.
    pub(super) fn is_coming_back(&self, level: usize) -> bool {
        self.undone(level).is_some_and(|lock| !matches!(lock.resent, Some((_, true))))
    }

    pub(super) fn review(&mut self, now: Moment, confirmed: u32, coins: &Coins) {
        self.record.trail.drop_missing();
        for (level, call) in self.kept_locks() {
            self.record.mined[level]
                .iter_mut()
                .for_each(|lock| lock.was_confirmed |= call.at.height <= confirmed);
        }
        if self.record.funding_spend.is_none()
            && self.coins().first().is_some_and(|&coin| coins.get(coin).is_none())
        {
            // It was spent in a block that has been pruned, or a reorg has undone its own block.
            let at = BlockPosition { height: now.height, time_s: (now.time_ms / 1000) as u32, own_time_s: 0 };
            self.record.funding_spend = Some(FundingSpend { txid: Txid::all_zeros(), at, is_lock: false });
        }
        if self.coins().first().is_some_and(|&coin| coins.get(coin).is_some()) {
            self.record.funding_spend.take_if(|spend| !spend.is_lock);
        }
        let is_cancelled = |spend: FundingSpend| {
            spend.at.height <= confirmed && self.record.cancellation.fee_of(spend.txid).is_some()
        };
        if self.record.funding_spend.is_some_and(is_cancelled) {
            self.record.lock = LockState::Void;
        }
        // A reorg can lay a deposit open after the deal's end, when no agent would take it back.
        let is_open = self.record.is_over && self.role() == Some(1) && self.open_lock(1).is_some();
        if is_open && now.time_ms > self.deadline_ms(Action::Lock { level: 0 }) {
            self.place(Action::Timeout { level: 1 }, None, true, Amount::ZERO);
        }
    }

    pub(super) fn rewind(&mut self, height: u32) {
        self.record.trail.rewind(height);
        let undone = self.record.funding_spend.take_if(|spend| spend.at.height > height);
        if undone.is_some() && self.record.lock == LockState::Void && self.record.cancellation.is_out {
            self.record.lock = LockState::Inherited;
        }
    }

    /// The calls that are in blocks, however shallow.
    pub(super) fn calls(&self) -> Vec<MinedCall> {
        let own_lock = self.record.funding_spend.map(|spend| spend.txid);
        let is_planned = |output: OutPoint| {
            self.record.plan.as_ref().is_none_or(|plan| {
                output.vout == 0 && plan.deposits.iter().any(|own| own.txid() == output.txid)
            })
        };
        // Only a client that lacks its notes may have made the first lock and not know it.
        let is_unsure = self.record.plan.is_none() || own_lock == Some(Txid::all_zeros());
        self.record.trail.calls(&self.leg, |output, escrow| match (self.role(), self.leg.is_hedged()) {
            (None, _) => Some(u8::from(escrow.is_none())),
            _ if own_lock.is_some_and(|own| own == output.txid || Some(own) == escrow) => Some(0),
            (Some(_), true) if output.is_null() => Some(3),
            // An escrow takes this client's signature.
            (Some(0), true) if escrow.is_some() => Some(1),
            (Some(0), true) => self.handover.as_ref()?.signature_for(output).map(|_| 2),
            (Some(_), true) => is_planned(output).then_some(1),
            (Some(level), false) => (level == 1 || is_unsure).then_some(1),
        })
    }

    pub(super) fn has_mined(&self, action: Action) -> bool {
        self.calls().iter().any(|call| call.action == action)
    }

    pub(super) fn holds_money(&self) -> bool {
        self.calls().last().is_some_and(|call| call.output.is_some())
    }

    /// The lock of this level, if it is the leg's last call so far.
    pub(super) fn open_lock(&self, level: usize) -> Option<(OutPoint, BlockPosition)> {
        let last = self.calls().pop().filter(|call| call.action == Action::Lock { level })?;
        Some((last.output?, last.at))
    }
}
