//! The versions of one transaction that have gone to the node.

use bitcoin::{Amount, Txid};
use serde::{Deserialize, Serialize};

use crate::wallet::building::Bid;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Outlet {
    pub(crate) last: Option<Bid>,
    /// Each version with its fee, since any of them may be the one that is mined.
    pub(crate) versions: Vec<(Txid, Amount)>,
    /// Whether the node may have taken any.
    pub(crate) is_out: bool,
}

impl Outlet {
    /// The last version, if nodes would not let this one replace it. They ask a satoshi for each virtual byte on top
    /// of the fee that is replaced.
    pub(crate) fn unbeaten_by(&self, new: &Bid) -> Option<&Bid> {
        self.last.as_ref().filter(|last| {
            let is_rival = last.inputs().all(|input| new.inputs().any(|own| own == input));
            is_rival && new.fee < last.fee + Amount::from_sat(new.vbytes())
        })
    }

    /// The version to send: a new one that replaces the last or is the last signed afresh, or else the last again.
    pub(crate) fn choose(&mut self, new: Bid) -> Bid {
        let is_other = |last: &&Bid| last.transaction.compute_txid() != new.transaction.compute_txid();
        let chosen = self.unbeaten_by(&new).filter(is_other).cloned().unwrap_or(new);
        let txid = chosen.transaction.compute_txid();
        if self.fee_of(txid).is_none() {
            self.versions.push((txid, chosen.fee));
        }
        self.last.insert(chosen).clone()
    }

    pub(crate) fn fee_of(&self, txid: Txid) -> Option<Amount> {
        self.versions.iter().find(|(own, _)| *own == txid).map(|(_, fee)| *fee)
    }
}
