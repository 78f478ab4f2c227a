//! One account's transactions, from signing until they are confirmed. It makes no request and reads no clock.
//!
//! The outbox owns the account's nonces. It counts from the last mined one and never asks what is pending, so it
//! outbids whatever a process whose notes are lost has left in a pool.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, U256};
use earnest_core::{DealId, Rejection};
use serde::{Deserialize, Serialize};

use crate::payments::Payment;
use crate::rpc::node_errors::{self, PoolRejection};
use crate::send::fees::Quote;
use crate::send::gas::Gas;
use crate::send::order::{Order, Pending, Purpose};
use crate::{Error, Message};

/// The most nonces that are filled at once, where a reorg has left a gap.
const MOST_FILLERS: usize = 16;

/// How long before a claim that a reorg has undone the last call of its contract is sought.
const LONGEST_DEAL_MS: u64 = 14 * 86_400_000;

/// Under how many nonces one claim is sent, where endpoints disagree.
const MOST_COPIES: usize = 3;

/// No limit is raised past this, which is all that a transaction may have on Ethereum.
const MOST_GAS: u64 = 1 << 24;

/// How to push transactions on one chain.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Policy {
    pub(crate) account: Address,
    pub(crate) chain_id: u64,
    /// How long a mined transaction is kept in case a reorg takes it, in blocks and in time.
    pub(crate) confirming: (u64, u64),
    /// The time between two chances to raise a bid.
    pub(crate) round_ms: u64,
    pub(crate) inclusion_bound_ms: u64,
    /// The most that what is optional bids for a unit of gas, in wei.
    pub(crate) max_fee: Option<u128>,
    /// The gas of a transaction that does nothing.
    pub(crate) filler_gas: u64,
}

/// Every transaction below a nonce is known to belong to no lost deal, and none from it on is older than a block.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub(crate) struct Accounted {
    pub(crate) nonce: u64,
    pub(crate) height: u64,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub(crate) struct Outbox {
    #[serde(skip)]
    pub(crate) policy: Policy,
    pub(crate) by_nonce: BTreeMap<u64, Pending>,
    /// The first nonce that no mined transaction has used, and that no confirmed one of this outbox's has.
    pub(crate) mined_nonce: u64,
    confirmed_nonce: Option<u64>,
    pub(crate) accounted: Option<Accounted>,
    /// What each live endpoint last gave as the mined nonce. Only the chain can tell which is right.
    #[serde(skip)]
    counts: BTreeSet<u64>,
    pub(crate) payments: Vec<Payment>,
}

/// What to do when no pool has taken a transaction.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refused {
    /// Send it again at once, since its bid has changed.
    Again,
    /// Leave it for the next round.
    Wait,
    /// No bid will help.
    ForGood,
}

impl Outbox {
    /// What an earlier process had, under today's policy.
    pub(crate) fn resumed(mut self, policy: Policy) -> Self {
        for sent in self.by_nonce.values_mut() {
            (sent.is_dormant, sent.round_began_ms) = (sent.order.purpose == Purpose::Lock, None);
        }
        Self { policy, ..self }
    }

    pub(crate) fn unmined(&self) -> impl DoubleEndedIterator<Item = (&u64, &Pending)> {
        self.by_nonce.iter().filter(|(_, sent)| sent.mined_by.is_none())
    }

    pub(crate) fn underfunded(&self) -> Vec<DealId> {
        let short = self.unmined().filter(|(_, sent)| sent.is_short && sent.order.saves > 0);
        let mut deals =
            Vec::from_iter(short.flat_map(|(_, sent)| &sent.order.deals).map(|deal| DealId(deal.0)));
        deals.sort_unstable();
        deals.dedup();
        deals
    }

    /// The block from which transactions that this outbox has not sent may have been mined, if any may.
    pub(crate) fn unaccounted_from(&self, or_else: u64) -> Option<u64> {
        let Accounted { nonce, height } = self.accounted.unwrap_or(Accounted { nonce: 0, height: or_else });
        (nonce..self.counts.last().copied().unwrap_or(0))
            .any(|nonce| !self.by_nonce.contains_key(&nonce))
            .then_some(height)
    }

    /// Takes each endpoint's count of the account's transactions. Marks what is mined, unmarks what a reorg took, and
    /// forgets what is confirmed.
    pub(crate) fn note_mined(&mut self, counts: &[u64], (height, time_ms): (u64, u64)) {
        // An endpoint can be behind. It can be ahead of all that was sent only if the others are too.
        let least = self.confirmed_nonce.or(self.by_nonce.keys().next().copied());
        let sent_below = least.map(|least| self.free_from(least));
        let likely = counts.iter().filter(|&&count| least <= Some(count) && Some(count) <= sent_below).max();
        let Some(&mined_nonce) = likely.or(counts.iter().max()) else { return };
        (self.mined_nonce, self.confirmed_nonce) =
            (mined_nonce, self.confirmed_nonce.map(|own| own.min(mined_nonce)));

        // A reorg has undone a transaction that is forgotten, which may have been a finished deal's last claim.
        let is_forgotten = !self.by_nonce.contains_key(&mined_nonce);
        if let Some(own) = self.accounted.as_mut().filter(|own| own.nonce > mined_nonce && is_forgotten) {
            let depth = LONGEST_DEAL_MS / self.policy.round_ms.max(1);
            *own = Accounted { nonce: 0, height: own.height.saturating_sub(depth) };
        }

        // While a claim has time left, it and all before it are pursued until every endpoint counts them.
        self.counts = counts.iter().copied().collect();
        let lowest = self.counts.first().copied().unwrap_or(mined_nonce);
        let has_claim = self.by_nonce.range(lowest..).any(|(_, sent)| sent.order.is_open_claim(time_ms));
        let open_from = if has_claim { lowest } else { mined_nonce };

        let (blocks, wait_ms) = self.policy.confirming;
        self.by_nonce.retain(|&nonce, sent| {
            sent.mined_by = (nonce < open_from).then(|| sent.mined_by.unwrap_or((height, time_ms)));
            let is_deep = |(by, by_ms): (u64, u64)| {
                height.saturating_sub(by) > blocks && time_ms.saturating_sub(by_ms) > wait_ms
            };
            if !sent.mined_by.is_some_and(is_deep) {
                return true;
            }
            self.confirmed_nonce = self.confirmed_nonce.max(Some(nonce + 1));
            if let Some(accounted) = self.accounted.as_mut().filter(|accounted| accounted.nonce == nonce) {
                *accounted = Accounted { nonce: nonce + 1, height: sent.sent_at.0.saturating_sub(blocks) };
            }
            false
        });
    }

    fn free_from(&self, nonce: u64) -> u64 {
        (nonce..u64::MAX).find(|own| !self.by_nonce.contains_key(own)).unwrap_or(u64::MAX)
    }

    /// Copies each claim to the next nonce of any endpoint by whose count it could never be mined. A double only reverts.
    fn copy_claims(&mut self, quote: &Quote) {
        let claims = self.unmined().filter(|(_, sent)| sent.order.is_open_claim(quote.earliest_ms));
        let claims = Vec::from_iter(claims.map(|(_, sent)| sent.order.clone()));
        for (order, count) in claims
            .iter()
            .flat_map(|order| self.counts.iter().map(move |&count| (order, count)))
            .collect::<Vec<_>>()
        {
            let same = self.by_nonce.iter().filter(|(_, sent)| sent.order.message == order.message);
            let (nonces, free) = (Vec::from_iter(same.map(|(&nonce, _)| nonce)), self.free_from(count));
            // By that count it is mined already, or is in line.
            let is_served = |&nonce: &u64| nonce < free && self.free_from(nonce) == free;
            if count != self.mined_nonce && nonces.len() < MOST_COPIES && !nonces.iter().any(is_served) {
                self.by_nonce.insert(free, Pending::new(order.clone(), (quote.height, quote.time_ms)));
            }
        }
    }

    /// Whether a transaction that passes this test is on its way. One that was dormant is pursued again, with its
    /// approvals. It takes what it now saves, and what is now set aside.
    pub(crate) fn pursues(
        &mut self,
        is_wanted: impl Fn(&Message) -> bool,
        (saves, set_aside): (u128, u128),
    ) -> bool {
        for Pending { order, .. } in self.by_nonce.values_mut().filter(|sent| is_wanted(&sent.order.message))
        {
            (order.saves, order.set_aside) = (order.saves.max(saves), set_aside);
        }
        let Some((&nonce, sent)) = self.unmined().find(|(_, sent)| is_wanted(&sent.order.message)) else {
            return false;
        };
        let deals = sent.order.deals.clone();
        self.by_nonce.range_mut(..=nonce).for_each(|(_, sent)| sent.is_dormant &= sent.order.deals != deals);
        true
    }

    /// Gives these orders their nonces and first bids, or none of them. With `must_land`, the last has to outbid the
    /// next block for sure.
    pub(crate) fn admit(
        &mut self,
        orders: Vec<Order>,
        quote: &Quote,
        must_land: bool,
    ) -> Result<Vec<u64>, Error> {
        let before = self.by_nonce.clone();
        let nonces = Vec::from_iter(
            (self.mined_nonce..u64::MAX).filter(|own| !before.contains_key(own)).take(orders.len()),
        );
        let pending = orders.into_iter().map(|order| Pending::new(order, (quote.height, quote.time_ms)));
        self.by_nonce.extend(nonces.iter().copied().zip(pending));
        self.bid(quote, |nonce| nonces.contains(&nonce));
        let checked = self
            .by_nonce
            .get(nonces.last().unwrap_or(&u64::MAX))
            .ok_or(Error::Unsteady)
            .and_then(|last| self.check(last, quote, must_land));
        if checked.is_err() {
            self.by_nonce = before;
        }
        checked.map(|()| nonces)
    }

    fn check(&self, sent: &Pending, quote: &Quote, must_land: bool) -> Result<(), Error> {
        let (order, going) = (&sent.order, quote.market.believed(0));
        // A claim waits in the pool for the base fee to fall. Anything else would only hold up later nonces.
        let needed = match order.purpose {
            // An endpoint that tells too low a base fee must not draw a secret out.
            _ if must_land => {
                let dearest = quote.market.highest_base_fee.saturating_add(going - quote.market.base());
                dearest.saturating_add(dearest / 8)
            }
            Purpose::Call if order.saves > 0 && order.due_ms.is_some() => 1,
            _ => quote.market.base().max(1),
        };
        if order.deadline_ms.is_some_and(|deadline_ms| quote.earliest_ms > deadline_ms) {
            Err(Rejection::PastDeadline.into())
        } else if sent.worth(quote.market, self.policy.max_fee) < needed {
            Err(Error::FeeTooHigh)
        } else if sent.ceiling < needed {
            let for_gas =
                going.saturating_mul(self.unmined().map(|(_, sent)| u128::from(sent.order.gas.least)).sum());
            let needed = U256::from(self.spoken_for(order)) + U256::from(for_gas);
            Err(Error::ShortOfCoin { account: self.policy.account, held: U256::from(quote.balance), needed })
        } else {
            Ok(())
        }
    }

    /// To be called at each new head. Returns the nonces to send again: all that are in no block, a reorg's victims
    /// included.
    pub(crate) fn next_round(&mut self, quote: &Quote) -> Vec<u64> {
        self.copy_claims(quote);
        // A copy far ahead leaves no gap to fill.
        let near = self.mined_nonce..self.mined_nonce.saturating_add(MOST_FILLERS as u64);
        let is_in_line = |nonce: u64| {
            nonce < self.free_from(self.mined_nonce) || (near.contains(&nonce) && self.counts.len() < 2)
        };
        let last = self
            .unmined()
            .filter(|&(&nonce, sent)| !sent.is_dormant && is_in_line(nonce))
            .map(|(&nonce, _)| nonce)
            .next_back();
        let (filler, now) = (self.filler(), (quote.height, quote.time_ms));
        // A reorg took a transaction that is forgotten, and no later one can be mined past the gap.
        let gaps = (self.mined_nonce..last.unwrap_or(0)).filter(|nonce| !self.by_nonce.contains_key(nonce));
        let gaps =
            Vec::from_iter(gaps.take(MOST_FILLERS).map(|nonce| (nonce, Pending::new(filler.clone(), now))));
        self.by_nonce.extend(gaps);

        let mut is_needed_later = false;
        for (&nonce, sent) in self.by_nonce.iter_mut().rev().filter(|(_, sent)| sent.mined_by.is_none()) {
            let is_late = sent.order.deadline_ms.is_some_and(|deadline_ms| quote.earliest_ms > deadline_ms);
            // A payment whose fee has a limit cannot be pulled along by a claim behind it.
            let is_in_the_way = (sent.is_dormant && Some(nonce) < last)
                || (is_needed_later
                    && sent.rounds > 1
                    && matches!(sent.order.purpose, Purpose::Payment(Some(_))));
            sent.node_ceiling = sent.node_ceiling.filter(|_| sent.rounds % 8 != 7);
            if is_late || is_in_the_way || (nonce >= self.mined_nonce && sent.order.value() > quote.balance) {
                sent.abandon(filler.clone(), quote.time_ms);
                let wanted = quote.market.offer(quote.market.tip.min(sent.bid.producers_part()), u128::MAX);
                let next = sent.bid.replacement(wanted, u128::MAX).filter(|_| sent.pooled.is_some());
                // The call would only revert, so its place is not worth a high bid.
                (sent.bid, sent.pooled) = (
                    next.filter(|next| next.producers_part() <= quote.market.modest(0)).unwrap_or(wanted),
                    None,
                );
            }
            is_needed_later |= sent.order.saves > 0;
        }
        self.bid(quote, |_| true);
        self.unmined().filter(|(_, sent)| !sent.is_dormant).map(|(&nonce, _)| nonce).collect()
    }

    /// The coin that is not for this order's gas.
    fn spoken_for(&self, order: &Order) -> u128 {
        let sum = |of: fn(&Order) -> u128| {
            self.by_nonce
                .range(self.mined_nonce..)
                .map(|(_, sent)| of(&sent.order))
                .fold(0, u128::saturating_add)
        };
        // What is set aside may be the very coins that other transactions carry.
        let others = sum(Order::value).saturating_sub(order.value()).max(order.set_aside);
        others.saturating_add(order.value()).saturating_add(sum(|order| order.l1_fee))
    }

    /// Works out the bids of some transactions. Each holds up all later ones, so it bids as much as any of them.
    fn bid(&mut self, quote: &Quote, is_due: impl Fn(u64) -> bool) {
        let (market, Policy { max_fee, round_ms, inclusion_bound_ms, .. }) = (quote.market, self.policy);
        let all_gas = |of: fn(Gas) -> u64| {
            self.unmined().map(|(_, sent)| u128::from(of(sent.order.gas))).sum::<u128>().max(1)
        };
        let (ample_gas, least_gas) = (all_gas(|gas| gas.limit), all_gas(|gas| gas.least));
        let unmined = self.unmined().rev().filter(|(_, sent)| !sent.is_dormant);
        let free = Vec::from_iter(
            unmined.map(|(&nonce, sent)| (nonce, quote.balance.saturating_sub(self.spoken_for(&sent.order)))),
        );

        let (mut later_tip, mut later_most, mut later_free, mut later_fee) = (0, 0, 0, 0);
        for (nonce, free) in free {
            let Some(sent) = self.by_nonce.get_mut(&nonce).filter(|_| is_due(nonce)) else { continue };
            // Nodes refuse a bid that the account could not pay in full.
            let worth = sent.worth(market, max_fee);
            sent.climb(market, worth.min(free / least_gas), quote.time_ms, (round_ms, inclusion_bound_ms));
            let is_at_its_limit = market.base().saturating_add(sent.tip) >= free / least_gas;
            sent.is_short = is_at_its_limit && free / least_gas < worth;
            (later_tip, later_most, later_free) =
                (sent.tip.max(later_tip), worth.max(later_most), free.max(later_free));

            // A large transaction in front of a small claim gets no more than that claim's whole fee.
            let gas = u128::from(sent.order.gas.expected.max(1));
            later_fee = worth.saturating_mul(gas).max(later_fee);
            let is_limited = matches!(sent.order.purpose, Purpose::Payment(Some(_)));
            let most = if is_limited { worth } else { later_most.min(later_fee / gas) };
            let rate = market.base().saturating_add(later_tip).min(most);
            let has_room = later_free / ample_gas >= rate.max(sent.bid.max).saturating_add(rate / 2);
            let (gas_limit, all_gas) =
                if has_room { (sent.order.gas.limit, ample_gas) } else { (sent.order.gas.least, least_gas) };
            sent.ceiling = most.min(later_free / all_gas).min(sent.node_ceiling.unwrap_or(u128::MAX));
            let wanted = market.offer(later_tip, sent.ceiling);
            // A bid that no pool holds need not be outbid, and may be lowered.
            let is_free = sent.pooled.is_none() && (sent.bid.max == 0 || sent.bid.max > sent.ceiling);
            if let Some(bid) =
                if is_free { Some(wanted) } else { market.improve(sent.bid, wanted, sent.ceiling) }
            {
                (sent.bid, sent.gas_limit) = (bid, gas_limit);
            }
        }
    }

    /// Notes a version of a transaction before it leaves.
    pub(crate) fn note_signed(&mut self, nonce: u64, hash: B256) {
        let Some(sent) = self.by_nonce.get_mut(&nonce).filter(|sent| !sent.hashes.contains(&hash)) else {
            return;
        };
        sent.hashes.push(hash);
        if matches!(sent.order.purpose, Purpose::Payment(_)) {
            self.payments
                .iter_mut()
                .rfind(|payment| payment.nonce == nonce)
                .into_iter()
                .for_each(|own| own.hashes.push(hash));
        }
    }

    /// Notes that a pool has taken a transaction.
    pub(crate) fn note_pooled(&mut self, nonce: u64, quote: &Quote) {
        if let Some(sent) = self.by_nonce.get_mut(&nonce) {
            sent.pooled = Some(sent.bid);
            sent.round_began_ms.get_or_insert(quote.time_ms);
        }
    }

    /// Notes that every pool has refused a transaction, in these words.
    pub(crate) fn note_refused(&mut self, nonce: u64, words: &str, quote: &Quote) -> Refused {
        let Some(sent) = self.by_nonce.get_mut(&nonce) else { return Refused::ForGood };
        // On Arbitrum the gas includes the price of data, which can jump after the limit was chosen.
        if node_errors::is_short_of_gas(words) && sent.gas_limit < MOST_GAS {
            sent.gas_limit = sent.gas_limit.saturating_mul(2).min(MOST_GAS);
            sent.order.gas = Gas { limit: sent.gas_limit, least: sent.gas_limit, ..sent.order.gas };
            return Refused::Again;
        }
        let Some(rejection) = PoolRejection::of(words) else { return Refused::ForGood };
        let is_too_low = matches!(rejection, PoolRejection::Outbid | PoolRejection::TooCheap);
        if is_too_low {
            sent.round_began_ms.get_or_insert(quote.time_ms);
        }
        // Some pools say this of the very transaction that they hold.
        let is_held = rejection == PoolRejection::Outbid && sent.pooled == Some(sent.bid);
        if let Some(bid) = sent.haggle(rejection, words, quote.market).filter(|_| !is_held) {
            sent.bid = bid;
            return Refused::Again;
        }
        sent.bid = sent.pooled.filter(|_| !is_too_low).unwrap_or(sent.bid);
        sent.is_short |= rejection == PoolRejection::Unaffordable;
        if is_too_low && (sent.order.saves > 0 || sent.pooled.is_some()) {
            Refused::Wait
        } else {
            Refused::ForGood
        }
    }

    /// Takes back a new transaction that no pool has taken, or it would hold up every later one. A payment that a
    /// server has seen may be mined all the same, so only the use of its nonce can end it.
    pub(crate) fn withdraw(&mut self, nonce: u64, has_left: bool, time_ms: u64) {
        let filler = self.filler();
        match self.by_nonce.get_mut(&nonce) {
            Some(sent) if has_left && matches!(sent.order.purpose, Purpose::Payment(_)) => {
                sent.abandon(filler, time_ms)
            }
            _ => drop(self.by_nonce.remove(&nonce)),
        }
    }

    fn filler(&self) -> Order {
        let gas = Gas::around(self.policy.filler_gas, 0);
        Order::plain(Message::pay(self.policy.account, U256::ZERO), Purpose::Filler, gas)
    }
}

#[cfg(test)]
mod tests;
