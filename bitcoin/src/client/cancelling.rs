//! Makes sure that a lock which has missed its deadline is never mined, by spending one of its coins.

use bitcoin::{Amount, OutPoint, Txid, hashes::Hash};
use earnest_core::Action;

use super::{
    dossier::Outlay,
    legs::Moment,
    memory::{LegId, Memory},
    shared::Client,
};
use crate::{Error, fees, leg::trail::Spot, wallet::building::Draft};

/// The size of a cancellation that spends one coin.
const CANCELLATION_VBYTES: u64 = 110;

impl Client {
    /// The coins of a lock that could still be mined, in the plan's order. `None` if a block has ruled that out.
    fn coins_at_risk(&self, id: LegId, now: Moment<'_>) -> Result<Option<Vec<OutPoint>>, Error> {
        let mut memory = self.memory();
        let unspent: Vec<OutPoint> = memory.coins()?.unspent().map(|coin| coin.outpoint).collect();
        let dossier = memory.dossier(id)?;
        if dossier.notes.outlay.is_none() && dossier.coins().iter().any(|coin| !unspent.contains(coin)) {
            // It was spent in a block that has been pruned.
            let at = Spot { height: now.tip.height, time_s: now.tip.median_time_s };
            dossier.notes.outlay = Some(Outlay { txid: Txid::all_zeros(), at, is_lock: false });
        }
        let ending = dossier.calls().pop().filter(|made| made.action.is_timeout()).map(|made| made.at);
        if let Some(at) = dossier.notes.outlay.map(|outlay| outlay.at).or(ending) {
            dossier.is_void |= at.height <= self.confirmed(now.tip);
            return Ok(None);
        }
        Ok((!dossier.is_void).then(|| dossier.coins().into()))
    }

    /// Whether anyone may hold a signed version of the lock.
    async fn may_be_out(&self, id: LegId, coin: OutPoint) -> Result<bool, Error> {
        let is_suspected = {
            let mut memory = self.memory();
            if memory.dossier(id)?.has_record_of_lock() {
                return Ok(true);
            } else if memory.has_passed_on(id) {
                return Ok(false);
            }
            memory.dossier(id)?.may_have_sent_lock()
        };
        Ok(is_suspected || !self.node.is_free(coin).await?)
    }

    pub(super) async fn cancel(&self, id: LegId, action: Action, now: Moment<'_>) -> Result<(), Error> {
        let Some(coins) = self.coins_at_risk(id, now)? else { return Ok(()) };
        let first = match coins.first() {
            Some(&first) if self.may_be_out(id, first).await? => first,
            _ => {
                self.memory().dossier(id)?.release_coins();
                self.save().await;
                return Ok(());
            }
        };
        let (most_fees, lock_fee) = {
            let mut memory = self.memory();
            let dossier = memory.dossier(id)?;
            dossier.notes.may_have_locked = true;
            let last = dossier.order(action).and_then(|order| order.outlet.last.as_ref());
            let spends_premium = dossier.leg.is_hedged() && action == (Action::Lock { level: 0 });
            (self.settings.most_fees(spends_premium), last.map_or(Amount::ZERO, |bid| bid.fee))
        };
        // It must pay more in all than the lock, however many coins that takes, so its rate can be above the ceiling.
        let ceiling = (most_fees - fees::DUST).to_sat() / (CANCELLATION_VBYTES + 1);
        let rate = (lock_fee.to_sat() / CANCELLATION_VBYTES + 5).max(now.going).min(ceiling);
        let build = |memory: &mut Memory, rate: u64| {
            let fee = Some(fees::cost(rate, CANCELLATION_VBYTES));
            let draft = Draft { coins: vec![first], choice: coins.clone(), fee, ..Draft::default() };
            memory.coins()?.build(&self.keys, &draft, rate)
        };
        self.bid(rate..=ceiling, false, |memory| Ok(&mut memory.dossier(id)?.notes.cancellation), build).await
    }
}
