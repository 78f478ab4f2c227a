//! Payments outside any deal. They have no deadline, so their bids only follow the node's estimate.

use bitcoin::{TxOut, Txid, hashes::Hash};
use earnest_link::Stage;

use super::{
    legs::Moment,
    memory::{Memory, Payment},
    shared::Client,
};
use crate::{Error, wallet::building::Draft};

impl Client {
    async fn pursue_payment(&self, place: usize, going: u64) -> Result<(), Error> {
        let build = |memory: &mut Memory, rate: u64| {
            let Payment { output, coins, old_coins, .. } = memory.payments[place].clone();
            memory.coins()?.build(
                &self.keys,
                &Draft { payment: output, coins, old_coins, ..Draft::default() },
                rate,
            )
        };
        let rates = going.min(self.settings.max_fee_rate)..=self.settings.max_fee_rate;
        self.bid(rates, true, |memory| Ok(&mut memory.payments[place].outlet), build).await
    }

    /// The caller has the turn, so no payment comes or goes meanwhile.
    pub(super) async fn tend_payments(&self, now: Moment<'_>) -> Result<(), Error> {
        let waiting =
            self.memory().payments.iter().map(|payment| payment.outlay.is_none()).collect::<Vec<_>>();
        for place in (0..waiting.len()).filter(|&place| waiting[place]) {
            match self.pursue_payment(place, now.going).await {
                Err(error @ Error::Unreachable(_)) => return Err(error),
                Err(error) => tracing::warn!(%error, "a Bitcoin payment is not in the pool"),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// Returns the id of its first version to be sent. An error means that nothing was.
    pub(crate) async fn pay(&self, output: TxOut) -> Result<Txid, Error> {
        let _turn = self.turn.lock().await;
        let (tip, going) = (self.catch_up().await?, self.going_rate().await?);
        let draft =
            Draft { payment: Some(output.clone()), choice: self.free_coins(&tip).await?, ..Draft::default() };
        let place = {
            let mut memory = self.memory();
            let trial = memory.coins()?.build(&self.keys, &draft, going.min(self.settings.max_fee_rate))?;
            memory.payments.push(Payment {
                output: Some(output),
                coins: trial.inputs().collect(),
                ..Payment::default()
            });
            memory.payments.len() - 1
        };
        let sent = self.pursue_payment(place, going).await;
        let outlet = self.memory().payments[place].outlet.clone();
        if let Some(bid) = outlet.last.filter(|_| outlet.is_out) {
            return Ok(bid.transaction.compute_txid());
        }
        self.memory().payments.truncate(place);
        self.save().await;
        Err(sent.err().unwrap_or(Error::NotSent("the node did not take it")))
    }

    pub(crate) async fn payments(&self) -> Result<Vec<earnest_link::Payment>, Error> {
        let _turn = self.turn.lock().await;
        let confirmed = self.confirmed(&self.catch_up().await?);
        let as_written = |txid: Txid| txid.to_byte_array().into_iter().rev().collect();
        let describe = |payment: &Payment| {
            let (output, versions) = (payment.output.as_ref()?, &payment.outlet.versions);
            let own = payment.outlay.filter(|(txid, _)| payment.outlet.fee_of(*txid).is_some());
            Some(earnest_link::Payment {
                id: as_written(versions.first()?.0),
                to: output.script_pubkey.to_bytes(),
                asset: "BTC".into(),
                amount: output.value.to_sat().into(),
                transaction: as_written(own.map_or(versions.last()?.0, |(txid, _)| txid)),
                stage: match (own, payment.outlay) {
                    (Some((_, height)), _) if height <= confirmed => Stage::Confirmed,
                    (Some(_), _) => Stage::Mined,
                    (_, Some((txid, height))) if height <= confirmed => {
                        Stage::Failed(format!("transaction {txid} has spent one of its coins"))
                    }
                    _ => Stage::Waiting,
                },
            })
        };
        Ok(self.memory().payments.iter().filter_map(describe).collect())
    }
}
