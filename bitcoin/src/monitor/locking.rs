//! This client's own lock: its coins at signing, its bids, and its cancellation once it is overdue.

use bitcoin::{
    Amount, OutPoint, Transaction, Txid, hashes::Hash, secp256k1::ecdsa::Signature, transaction::Version,
};
use earnest_core::Action;
use earnest_link::{Contract, NotSent, Preparation, fees::RESERVE_HEADROOM};

use super::{
    LegId, Monitor,
    bidding::{Template, Want},
    id_of,
    leg::{LegMonitor, LockState, Plan},
};
use crate::{
    Error,
    error::not_sent,
    fees::{DUST, MOST_COINS, Rate, worth_paying},
    leg::{
        handover::{Handover, MOST_DEPOSITS},
        trail::is_signed_by_both,
    },
    wallet::{
        building::{Bid, Draft},
        coins::{Coin, total},
    },
};

/// With no `max_fee_rate`, a deposit is built for a market that comes to ask up to so many times as much.
const LADDER_REACH: u128 = 32;

/// The rates at which a deposit is built beforehand: the going rate, and others that rise by a third at a time.
fn ladder(going: Rate, top: Rate) -> Vec<Rate> {
    let lower = |rate: &Rate| Some(Rate(rate.0 / 4 * 3)).filter(|rate| *rate >= Rate::LEAST);
    let mut rates: Vec<Rate> = std::iter::successors(Some(top), lower).take(MOST_DEPOSITS - 1).collect();
    rates.push(going.min(top));
    rates.sort_unstable();
    rates.dedup();
    rates
}

impl Monitor {
    /// A lock from these coins. An escrow in a hedged swap spends the `premium` too.
    fn lock_draft(
        &self,
        leg: &LegMonitor,
        level: usize,
        premium: OutPoint,
        coins: Vec<Coin>,
    ) -> Result<Draft, Error> {
        let premium = leg.leg.output(level + 1).map(|output| (premium, output.value));
        let first = premium.map(|(outpoint, _)| outpoint).or(coins.first().map(|coin| coin.outpoint));
        let hint = leg
            .tag()
            .map(|tag| leg.leg.hint(&self.keys, tag, level, first.unwrap_or_default()))
            .transpose()?;
        let outputs = [leg.leg.level(level)?.output.clone()].into_iter().chain(hint).collect();
        Ok(Draft { premium, coins, ..Draft::new(outputs, self.coins.next_script(&self.keys, true)?) })
    }

    /// Sets some of `choice` aside for a lock. A depositor builds it too, and pre-signs escrows of this version.
    pub(crate) fn prepare(
        &mut self,
        contract: &Contract,
        choice: &[Coin],
        version: Version,
    ) -> Result<Preparation, Error> {
        let (id, mut leg) = (id_of(contract), LegMonitor::new(contract.clone(), &self.keys, None)?);
        // Two deals with one nonce would have one key, and could have one premium's script.
        let shares_key = |other: &LegMonitor| other.leg.deal != id.0 && other.tag() == leg.tag();
        let is_key_used = |tag| {
            self.spent_keys.contains(&tag)
                || self.legs.values().any(shares_key)
                || self.strays.iter().any(|stray| stray.hint.key.tag == Some(tag))
        };
        if self.legs.get(&id).is_some_and(LegMonitor::has_sent_lock) || leg.tag().is_some_and(is_key_used) {
            return Err(Error::unfit("this wallet has played the deal before, or another with its nonce"));
        }
        let (mut plan, mut handover) = (Plan { height: self.now.height, ..Plan::default() }, Vec::new());
        if let Some(level) = leg.own_level() {
            let stand_in = OutPoint::new(Txid::all_zeros(), 0);
            let mut draft = self.lock_draft(&leg, level, stand_in, Vec::new())?;
            let rate = self.going.times(RESERVE_HEADROOM);
            if !draft.fund(choice, rate, MOST_COINS) {
                return Err(if draft.fund(choice, rate, usize::MAX) {
                    Error::TooManyCoins(MOST_COINS)
                } else {
                    Error::NoCoins
                });
            }
            plan.coins = draft.coins.iter().map(|coin| coin.outpoint).collect();
            if let Some((1, key)) = &leg.own {
                let draft = Draft { version, ..self.lock_draft(&leg, level, stand_in, draft.coins)? };
                let most_fee = (draft.spare()? - DUST).min(worth_paying(leg.leg.level(level)?.output.value));
                let reach =
                    self.settings.max_fee_rate.map_or(self.going.times(LADDER_REACH), Rate::per_vbyte);
                let rates = ladder(self.going, reach.min(Rate::of(most_fee, draft.vbytes())));
                let deposits =
                    rates.into_iter().map(|rate| draft.sign(&self.keys, rate.cost(draft.vbytes())));
                plan.deposits = deposits.collect::<Result<_, _>>()?;
                let premiums: Vec<_> =
                    plan.deposits.iter().map(|deposit| OutPoint::new(deposit.txid(), 0)).collect();
                handover = Handover::sign(&leg.leg, &premiums, version, &key.secret)?.to_bytes();
            }
        }
        let coins =
            total(plan.coins.iter().filter_map(|&coin| Some(self.coins.get(coin)?.value))).to_sat().into();
        let kept = serde_json::to_vec(&plan).map_err(Error::unbuildable)?;
        (leg.record.plan, leg.is_tracked) = (Some(plan), true);
        self.legs.insert(id, leg);
        Ok(Preparation { kept, handover, coins })
    }

    pub(super) fn is_overdue(&self, leg: &LegMonitor) -> bool {
        let may_be_late = leg.record.is_over || leg.lock_order().is_some_and(|order| order.may_be_late);
        !may_be_late && leg.own_lock().is_some_and(|lock| self.now.time_ms > leg.deadline_ms(lock))
    }

    /// What spends the lock's first coin in the pool, if the pool was asked.
    fn pooled_spender(&self, leg: &LegMonitor) -> Option<&Transaction> {
        self.pool.spenders.get(leg.coins().first()?)
    }

    /// Whether the lock must come back as it was, however late.
    ///
    /// All that followed a lock names it by its id. A higher bid or a cancellation would undo that for good, with the
    /// other party's escrow and this one's claim to it. Notes that may be an old copy cannot say that a deposit was
    /// never confirmed, so there an escrow upon it in the pool is taken to show that it was. The owner can put one
    /// there at will, so that counts only if the node has seen a deep reorg since the signing.
    fn is_relied_on(&self, leg: &LegMonitor, level: usize) -> bool {
        let signed_at = leg.record.plan.as_ref().map(|plan| plan.height);
        let level_at_risk = (self.pool.deep_reorg > signed_at).then_some(level);
        let child = self
            .pooled_spender(leg)
            .filter(|spender| level_at_risk == Some(1) && leg.leg.is_paid_by(spender));
        let child =
            child.and_then(|deposit| self.pool.spenders.get(&OutPoint::new(deposit.compute_txid(), 0)));
        leg.is_coming_back(level)
            || child
                .is_some_and(|child| leg.leg.is_paid_by(child) && child.input.iter().any(is_signed_by_both))
    }

    pub(super) fn want_lock(&self, id: LegId, leg: &LegMonitor) -> Result<Option<Want>, NotSent> {
        let (Some(level), Some(order)) = (leg.own_level(), leg.lock_order()) else { return Ok(None) };
        if self.is_relied_on(leg, level) {
            return Ok(None);
        } else if self.is_overdue(leg) || leg.record.lock == LockState::Void {
            return Err(NotSent::TooLate);
        } else if !leg.is_lock_wanted
            || leg.record.mined[level].as_ref().is_some_and(|lock| lock.was_confirmed)
        {
            return Ok(None);
        }
        let plan = leg.record.plan.as_ref().ok_or_else(|| not_sent("no coins were set aside for it"))?;
        let ceiling = self.settings.ceiling(self.going);
        let (most, template) = if level == 1 {
            (
                ceiling.min(plan.deposits.last().map(Bid::rate).unwrap_or_default()),
                Template::Ladder(plan.deposits.clone()),
            )
        } else {
            let (draft, presigned) = self.escrow_draft(leg)?;
            let most_fee = worth_paying(order.saves)
                .max(ceiling.cost(draft.vbytes()))
                .min(worth_paying(leg.leg.level(0)?.output.value));
            let (most, more) = (Rate::of(most_fee, draft.vbytes()), self.free_coins());
            (
                most,
                Template::Spend {
                    draft,
                    more,
                    most_fee,
                    presigned: presigned.map(|signature| (id, signature)),
                },
            )
        };
        // One that the market would pass over could only cost a cancellation.
        if !order.sent.is_out && most < self.going {
            return Err(NotSent::FeeTooHigh);
        }
        let left_ms = leg.deadline_ms(order.action).saturating_sub(self.now.time_ms);
        Ok(Some(Want { bidding: self.settings.bidding(self.going, most, Some(left_ms)), template }))
    }

    /// Every version spends the premium, or else the same first coin, so that no two can be mined.
    fn escrow_draft(&self, leg: &LegMonitor) -> Result<(Draft, Option<Signature>), NotSent> {
        // Other coins make up for any that have been lost, since not to escrow can cost a premium.
        let coins: Vec<Coin> = leg.coins().iter().filter_map(|&coin| self.coins.get(coin)).collect();
        if !leg.leg.is_hedged() {
            if coins.is_empty() || leg.record.funding_spend.is_some() {
                return Err(not_sent("a coin that it needs has been spent"));
            }
            return Ok((self.lock_draft(leg, 0, OutPoint::null(), coins)?, None));
        }
        let premium = leg.open_lock(1).filter(|(_, at)| leg.has_sent_lock() || at.height <= self.confirmed());
        let (premium, _) = premium.ok_or_else(|| not_sent("no confirmed block holds the premium"))?;
        let presigned =
            leg.handover.as_ref().and_then(|own| Some((own.version(), own.signature_for(premium)?)));
        let (version, signature) = presigned.ok_or_else(|| not_sent("it has no pre-signature"))?;
        Ok((Draft { version, ..self.lock_draft(leg, 0, premium, coins)? }, Some(signature)))
    }

    /// Keeps the coins of an escrow that is about to be sent at a rate.
    pub(super) fn note_escrow(&mut self, id: LegId, escrow: &Bid, premium: Option<OutPoint>, rate: Rate) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let coins: Vec<OutPoint> = escrow.inputs().filter(|&input| Some(input) != premium).collect();
        if leg.coins().first() != coins.first() {
            leg.record.funding_spend = None;
        }
        leg.record.plan.iter_mut().for_each(|plan| plan.coins.clone_from(&coins));
        let is_all_spent = escrow.transaction.output.last().is_some_and(|change| change.value == DUST);
        leg.is_underfunded = is_all_spent && escrow.rate() < rate;
    }

    /// Whether anyone may hold a signed version of the lock.
    fn may_be_out(&self, leg: &LegMonitor) -> bool {
        let is_pooled = self.pooled_spender(leg).is_some_and(|spender| leg.leg.is_paid_by(spender));
        if is_pooled
            || leg.lock_order().is_some_and(|order| order.sent.is_out)
            || leg.record.cancellation.is_out
        {
            return true;
        }
        // A lock's coins go to a later deal once it is given up unsent.
        let has_passed_on = leg.record.plan.as_ref().is_some_and(|own| {
            let mut plans = self.legs.values().filter_map(|other| other.record.plan.as_ref());
            plans.any(|plan| {
                plan.height > own.height && plan.coins.iter().any(|coin| own.coins.contains(coin))
            })
        });
        // Any premium counts, since the notes may be older than the pre-signature too.
        let lacks_premium =
            leg.role() == Some(0) && leg.leg.is_hedged() && leg.record.trail.unspent(1).next().is_none();
        !has_passed_on
            && match leg.record.lock {
                LockState::Sent | LockState::Inherited => true,
                LockState::Unrecorded => !lacks_premium,
                LockState::Unsent | LockState::Void => false,
            }
    }

    /// Makes sure that a lock which has missed its deadline is never mined, by spending its first coin.
    pub(super) fn want_cancellation(&mut self, id: LegId) -> Result<Option<Want>, NotSent> {
        let leg = self.leg(id)?;
        // The agent may yet tell of a deal that the notes alone know.
        let is_known = leg.is_tracked || leg.has_sent_lock();
        let Some(level) = leg
            .own_level()
            .filter(|&level| is_known && !leg.is_lock_mined() && !self.is_relied_on(leg, level))
        else {
            return Ok(None);
        };
        let ending = leg.calls().pop().filter(|call| call.action.is_timeout()).map(|call| call.at);
        let ruled_out = leg.record.funding_spend.map(|spend| spend.at).or(ending);
        let coins: Vec<Coin> = leg.coins().iter().filter_map(|&coin| self.coins.get(coin)).collect();
        let at_risk = coins.split_first().filter(|_| ruled_out.is_none() && self.may_be_out(leg));
        let Some((first, more)) = at_risk else {
            if ruled_out.is_none_or(|at| at.height <= self.confirmed()) {
                self.leg_mut(id)?.record.lock = LockState::Void;
            }
            return Ok(None);
        };
        // A payment that spends the coin does the same job.
        let pays_others = |spender: &Transaction| {
            spender.output.iter().any(|output| self.coins.place(&output.script_pubkey).is_none())
        };
        if self
            .pooled_spender(leg)
            .is_some_and(|spender| pays_others(spender) && !leg.leg.is_paid_by(spender))
        {
            return Ok(None);
        }
        let draft = Draft {
            coins: vec![*first],
            ..Draft::new(Vec::new(), self.coins.next_script(&self.keys, true)?)
        };
        // It must pay more in all than the lock, which this node's pool may have dropped.
        let lock_fee =
            leg.lock_order().and_then(|order| order.sent.last.as_ref()).map_or(Amount::ZERO, |bid| bid.fee);
        let (vbytes, outbid) = (draft.vbytes(), lock_fee + Rate::LEAST.cost(draft.vbytes() + 1));
        let most_fee = worth_paying(leg.leg.level(level)?.output.value).max(outbid);
        // Whatever answers a late lock has one step more.
        let deadline_ms = leg.deadline_ms(Action::Lock { level });
        let left_ms = deadline_ms
            .saturating_add(leg.contract.agreement.clock().delta_ms)
            .saturating_sub(self.now.time_ms);
        let bidding = self.settings.bidding(
            self.going.max(Rate::of(outbid, vbytes)),
            Rate::of(most_fee, vbytes),
            Some(left_ms),
        );
        Ok(Some(Want {
            bidding,
            template: Template::Spend { draft, more: more.into(), most_fee, presigned: None },
        }))
    }
}
