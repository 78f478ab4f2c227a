//! Payments outside any deal. They have no deadline, so their bids only follow the going rate.
//!
//! A payment may spend the change of earlier ones that are not yet confirmed, its *parents*. It then bids for them.

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use earnest_link::{NotSent, Stage, fees::RESERVE_HEADROOM};
use serde::{Deserialize, Serialize};

use super::{
    Monitor,
    bidding::{Template, Want},
    leg::LegMonitor,
    replacements::Replacements,
    reports::as_written,
};
use crate::{
    Error,
    chain::COIN,
    error::not_sent,
    fees::{COIN_VBYTES, DUST, Rate},
    wallet::{
        building::{Draft, choose},
        coins::{Coin, total},
    },
};

/// A node relays no transaction above 100,000 vB.
const MOST_COINS: usize = 1400;
/// How long a payment that has ended is remembered.
const KEPT_BLOCKS: u32 = 288;
/// The place of a payment's change among its outputs.
const CHANGE: u32 = 1;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Payment {
    /// That of its first version.
    pub(super) id: Txid,
    pub(super) output: TxOut,
    /// Whether its fee comes out of that output.
    pub(super) is_less_fee: bool,
    pub(super) coins: Vec<OutPoint>,
    pub(super) parents: Vec<Txid>,
    pub(super) sent: Replacements,
    /// With the height at which it came.
    pub(super) ending: Option<(Ending, u32)>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(super) enum Ending {
    Paid(Txid, Amount),
    /// Another transaction has spent one of its coins.
    Displaced(Txid),
    /// One of its coins is gone, and no block that was read says where.
    Untraced,
}

impl Payment {
    pub(super) fn rewind(&mut self, height: u32) {
        self.ending.take_if(|(_, own)| *own > height);
    }

    /// The version that was mined, or else the last, with what the payee gets.
    fn version(&self) -> (Txid, Amount) {
        let last =
            self.sent.last.as_ref().and_then(|bid| Some((bid.txid(), bid.transaction.output.first()?.value)));
        match self.ending {
            Some((Ending::Paid(txid, amount), _)) => (txid, amount),
            _ => last.unwrap_or((self.id, self.output.value)),
        }
    }

    fn change_outpoint(&self) -> OutPoint {
        OutPoint::new(self.version().0, CHANGE)
    }
}

impl Monitor {
    pub(super) fn waiting_payments(&self) -> impl Iterator<Item = &Payment> {
        self.payments.iter().filter(|payment| payment.ending.is_none())
    }

    fn parents_of<'a>(&'a self, payment: &'a Payment) -> impl Iterator<Item = &'a Payment> {
        self.payments.iter().filter(|parent| payment.parents.contains(&parent.id))
    }

    fn has_waiting_child(&self, id: Txid) -> bool {
        self.waiting_payments().any(|child| child.parents.contains(&id))
    }

    pub(super) fn inputs_of(&self, payment: &Payment) -> Vec<OutPoint> {
        payment.coins.iter().copied().chain(self.parents_of(payment).map(Payment::change_outpoint)).collect()
    }

    /// A payment's change, mined or not, if no block has spent it.
    fn change_of(&self, payment: &Payment) -> Option<Coin> {
        let outpoint = payment.change_outpoint();
        if payment.ending.is_some() {
            return self.coins.get(outpoint);
        }
        let output = payment.sent.last.as_ref()?.transaction.output.get(CHANGE as usize)?;
        Some(Coin { outpoint, value: output.value, place: self.coins.place(&output.script_pubkey)? })
    }

    /// The coins that a payment spends, unless one is gone.
    fn coins_of(&self, payment: &Payment) -> Option<Vec<Coin>> {
        let changes = self.parents_of(payment).map(|parent| self.change_of(parent));
        payment.coins.iter().map(|&coin| self.coins.get(coin)).chain(changes).collect()
    }

    /// While a lock may hold money the wallet keeps some change, by which a search of the past knows to look for it.
    fn least_change(&self) -> Amount {
        let is_locked = |leg: &LegMonitor| {
            leg.holds_money() || (leg.has_sent_lock() && leg.record.funding_spend.is_none())
        };
        if self.legs.values().any(is_locked) || !self.stray_outputs().is_empty() {
            DUST
        } else {
            Amount::ZERO
        }
    }

    fn template_of(&self, payment: &Payment) -> Result<Template, NotSent> {
        let coins = self.coins_of(payment).ok_or_else(|| not_sent("a coin that it needs has been spent"))?;
        let draft = Draft {
            coins,
            ..Draft::new(vec![payment.output.clone()], self.coins.next_script(&self.keys, true)?)
        };
        let (mut lineage, mut ancestors) = (payment.parents.clone(), (0, Amount::ZERO));
        for earlier in self.payments.iter().rev().filter(|earlier| earlier.ending.is_none()) {
            if let Some(bid) = earlier.sent.last.as_ref().filter(|_| lineage.contains(&earlier.id)) {
                ancestors = (ancestors.0 + bid.vbytes(), ancestors.1 + bid.fee);
                lineage.extend(&earlier.parents);
            }
        }
        Ok(Template::Payment {
            draft,
            is_less_fee: payment.is_less_fee,
            ancestors,
            least_change: self.least_change(),
        })
    }

    pub(super) fn want_payment(&self, id: Txid) -> Result<Option<Want>, NotSent> {
        let Some(payment) = self.waiting_payments().find(|payment| payment.id == id) else { return Ok(None) };
        let (most, template) = match payment
            .sent
            .last
            .clone()
            .filter(|last| self.has_waiting_child(id) && !self.pool.gone.contains(&last.txid()))
        {
            Some(last) => (Rate::default(), Template::Ladder(vec![last])),
            None => (self.settings.ceiling(self.going), self.template_of(payment)?),
        };
        Ok(Some(Want { bidding: self.settings.bidding(self.going, most, None), template }))
    }

    /// Chooses a payment's coins from `free`, or if those do not cover it, from the change of other payments too.
    pub(crate) fn add_payment(
        &mut self,
        to: ScriptBuf,
        mut value: Amount,
        is_less_fee: bool,
        free: &[Coin],
    ) -> Result<Txid, Error> {
        if value < to.minimal_non_dust() {
            return Err(Error::unfit("the amount is too small for any node to relay"));
        }
        let is_unconfirmed =
            |payment: &&Payment| payment.ending.is_none_or(|(_, height)| height > self.confirmed());
        let parents =
            self.payments.iter().filter(is_unconfirmed).filter(|own| !self.has_waiting_child(own.id));
        let changes: Vec<(Txid, Coin)> =
            parents.filter_map(|own| Some((own.id, self.change_of(own)?))).collect();
        let rate = self.going.min(self.settings.ceiling(self.going));
        let mut all: Vec<Coin> = free.iter().copied().chain(changes.iter().map(|(_, coin)| *coin)).collect();
        all.retain(|coin| coin.value > rate.cost(COIN_VBYTES));

        let draft = Draft::new(
            vec![TxOut { value, script_pubkey: to.clone() }],
            self.coins.next_script(&self.keys, true)?,
        );
        let cover = |choice: &[Coin], rate: Rate| match is_less_fee {
            true => choose(choice, value + DUST, Rate::default(), MOST_COINS),
            false => {
                choose(choice, value + rate.cost(draft.vbytes()) + self.least_change(), rate, MOST_COINS)
            }
        };
        let roomy = rate.times(RESERVE_HEADROOM);
        let covering = [(free, roomy), (free, rate), (&all[..], roomy), (&all[..], rate)]
            .into_iter()
            .find_map(|(choice, rate)| cover(choice, rate));
        let chosen = match covering {
            Some(coins) => coins,
            None if all.len() > MOST_COINS => return Err(Error::TooManyCoins(MOST_COINS)),
            None if is_less_fee => {
                // Either all goes, or enough stays to be change.
                let worth = total(all.iter().map(|coin| coin.value));
                let kept = if value < worth { DUST } else { self.least_change() };
                value = worth.checked_sub(kept).unwrap_or_default();
                all
            }
            None => return Err(Error::NoCoins),
        };
        let parent_with =
            |coin: &Coin| changes.iter().find(|(_, own)| own.outpoint == coin.outpoint).map(|(id, _)| *id);
        let mut payment = Payment {
            id: bitcoin::hashes::Hash::all_zeros(),
            output: TxOut { value, script_pubkey: to },
            is_less_fee,
            coins: chosen
                .iter()
                .filter(|coin| parent_with(coin).is_none())
                .map(|coin| coin.outpoint)
                .collect(),
            parents: chosen.iter().filter_map(parent_with).collect(),
            sent: Replacements::default(),
            ending: None,
        };
        let id = self.build(&self.template_of(&payment)?, rate)?.txid();
        payment.id = id;
        self.payments.push(payment);
        Ok(id)
    }

    /// The payment as it stands after its first turn. One that the node has never had is dropped.
    pub(crate) fn keep_if_sent(&mut self, id: Txid) -> Option<earnest_link::Payment> {
        self.payments.retain(|payment| payment.id != id || payment.sent.is_out);
        self.payments.iter().find(|payment| payment.id == id).map(|payment| self.describe(payment))
    }

    pub(super) fn read_payments(&mut self, transaction: &Transaction, height: u32) {
        for place in 0..self.payments.len() {
            let payment = &self.payments[place];
            let is_own = |spent: &OutPoint| {
                payment.coins.contains(spent)
                    || (spent.vout == CHANGE
                        && self.parents_of(payment).any(|parent| parent.change_outpoint() == *spent))
            };
            if matches!(payment.ending, None | Some((Ending::Untraced, _)))
                && transaction.input.iter().any(|input| is_own(&input.previous_output))
            {
                // A version may have gone out that the notes lack.
                let paid = transaction.output.first().filter(|output| {
                    output.script_pubkey == payment.output.script_pubkey
                        && (payment.is_less_fee || output.value == payment.output.value)
                });
                let txid = transaction.compute_txid();
                let ending = paid.map_or(Ending::Displaced(txid), |output| Ending::Paid(txid, output.value));
                self.payments[place].ending = Some((ending, height));
            }
        }
    }

    pub(super) fn review_payments(&mut self) {
        for place in 0..self.payments.len() {
            let payment = &self.payments[place];
            let ending = match (payment.ending, self.coins_of(payment)) {
                // A reorg may only have moved the block that made the coin.
                (Some((Ending::Untraced, _)), Some(_)) => None,
                (None, None) => {
                    let mut versions = payment.sent.versions.iter().map(|(txid, _)| *txid);
                    let mined = versions.find(|&txid| self.coins.get(OutPoint::new(txid, CHANGE)).is_some());
                    Some((
                        mined.map_or(Ending::Untraced, |txid| Ending::Paid(txid, payment.version().1)),
                        self.now.height,
                    ))
                }
                (ending, _) => ending,
            };
            self.payments[place].ending = ending;
        }
        let needed: Vec<Txid> = self.payments.iter().flat_map(|child| child.parents.clone()).collect();
        let is_recent = |payment: &Payment| {
            payment.ending.is_none_or(|(_, height)| height.saturating_add(KEPT_BLOCKS) > self.now.height)
        };
        self.payments = self
            .payments
            .iter()
            .filter(|payment| is_recent(payment) || needed.contains(&payment.id))
            .cloned()
            .collect();
    }

    fn describe(&self, payment: &Payment) -> earnest_link::Payment {
        let (txid, amount) = payment.version();
        let stage = match payment.ending.map(|(ending, height)| (ending, height <= self.confirmed())) {
            Some((Ending::Paid(..), true)) => Stage::Confirmed,
            Some((Ending::Paid(..), false)) => Stage::Mined,
            Some((Ending::Displaced(other), true)) => Stage::Failed(format!("transaction {other} has spent one of its coins")),
            Some((Ending::Untraced, true)) => Stage::Failed(
                "one of its coins is gone, perhaps in a block that the node has pruned; see whether the payee has it before paying again".into(),
            ),
            _ => Stage::Waiting,
        };
        earnest_link::Payment {
            id: as_written(payment.id),
            to: payment.output.script_pubkey.to_bytes(),
            asset: COIN.into(),
            amount: amount.to_sat().into(),
            transaction: as_written(txid),
            stage,
        }
    }

    pub(crate) fn payments(&self) -> Vec<earnest_link::Payment> {
        self.payments.iter().map(|payment| self.describe(payment)).collect()
    }

    /// What the payments that are in no block will take out of the wallet.
    pub(super) fn leaving(&self) -> Amount {
        let bids = self.waiting_payments().filter_map(|payment| payment.sent.last.as_ref());
        let to_others = |output: &&TxOut| self.coins.place(&output.script_pubkey).is_none();
        total(bids.flat_map(|bid| {
            bid.transaction.output.iter().filter(to_others).map(|output| output.value).chain([bid.fee])
        }))
    }
}
