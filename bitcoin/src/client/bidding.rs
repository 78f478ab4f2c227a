//! Gets one transaction into the node's pool.

use super::{memory::Memory, outlet::Outlet, shared::Client};
use crate::{Error, fees, node::calls::Reception, wallet::building::Bid};

impl Client {
    /// Bids the first of `rates`, and at once more for as long as the node says that is too little.
    ///
    /// Each version is written down before it is sent. One that `must_be_saved` does not go otherwise.
    pub(super) async fn bid(
        &self,
        rates: std::ops::RangeInclusive<u64>,
        must_be_saved: bool,
        outlet: impl Fn(&mut Memory) -> Result<&mut Outlet, Error>,
        build: impl Fn(&mut Memory, u64) -> Result<Bid, Error>,
    ) -> Result<(), Error> {
        let (mut rate, ceiling) = rates.into_inner();
        loop {
            let (bid, was_out, is_new) = {
                let memory = &mut *self.memory();
                let new = match (build(memory, rate), &outlet(memory)?.last) {
                    // There may be nothing left to pay more from.
                    (Err(Error::NoCoins), Some(last)) => last.clone(),
                    (built, _) => built?,
                };
                let outlet = outlet(memory)?;
                let known = outlet.versions.len();
                let bid = outlet.choose(new);
                (bid, std::mem::replace(&mut outlet.is_out, true), outlet.versions.len() > known)
            };
            let is_saved = (!is_new && was_out) || self.save().await;
            let reception = match is_saved || was_out || !must_be_saved {
                true => self.node.send(&bid.transaction).await?,
                false => Reception::Refused(Error::NotSent("it cannot be written down first")),
            };
            let refusal = match reception {
                Reception::Taken if is_new => {
                    let (txid, fee) = (bid.transaction.compute_txid(), bid.fee.to_sat());
                    tracing::info!(%txid, fee, vbytes = bid.vbytes(), "sent a Bitcoin transaction");
                    return Ok(());
                }
                Reception::Taken => return Ok(()),
                Reception::Underpaid(_) if rate < ceiling => None,
                Reception::Underpaid(error) | Reception::Refused(error) => Some(error),
            };
            outlet(&mut self.memory())?.is_out = was_out;
            if let Some(error) = refusal {
                self.save().await;
                return Err(error);
            }
            rate = fees::raised(rate).min(ceiling);
        }
    }
}
