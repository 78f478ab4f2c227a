//! The versions of one transaction that have gone to the node, and when another is due.

use bitcoin::{Amount, BlockHash, Txid};
use earnest_link::fees::Bidding;
use serde::{Deserialize, Serialize};

use super::Pool;
use crate::{fees::Rate, wallet::building::Bid};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Replacements {
    pub(super) last: Option<Bid>,
    /// Each version with its fee, since any of them may be the one that is mined.
    pub(super) versions: Vec<(Txid, Amount)>,
    /// Whether the node may have taken any.
    pub(super) is_out: bool,
    #[serde(default)]
    pub(super) attempt: Option<Attempt>,
}

/// The last try at sending.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(super) struct Attempt {
    /// What was due. It runs ahead of the last version's rate until a replacement would be relayed.
    pub(super) rate: Rate,
    pub(super) tip: BlockHash,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(super) enum Outcome {
    Unanswered,
    /// The node took it, and was not seen to hold it.
    Taken,
    Pooled,
    /// With the transaction that stood in its way, if one did.
    Refused(Option<Txid>),
}

impl Replacements {
    /// The rate of the last attempt that the node may have taken.
    pub(super) fn rate(&self) -> Rate {
        self.attempt.map(|attempt| attempt.rate).or(self.last.as_ref().map(Bid::rate)).unwrap_or_default()
    }

    /// The rate at which to send now, if anything is to be sent. `rival` spends the same output in the pool.
    pub(super) fn due(
        &self,
        bidding: Bidding,
        tip: BlockHash,
        pool: &Pool,
        rival: Option<Txid>,
    ) -> Option<Rate> {
        let same = self.rate().max(bidding.opening().into());
        let Some(attempt) = self.attempt else { return Some(same) };
        let is_gone = || self.last.as_ref().is_some_and(|last| pool.gone.contains(&last.txid()));
        let was_passed_over = self.is_out && attempt.tip != tip && attempt.outcome != Outcome::Unanswered;
        let next = if was_passed_over { bidding.after(attempt.rate.0.into()).into() } else { same };
        match attempt.outcome {
            // Whoever pushed it out has paid more than it did, and must pay more again to do so again.
            Outcome::Pooled if is_gone() => Some(next.max(attempt.rate.raised().min(bidding.most.into()))),
            Outcome::Refused(_) if !is_gone() && attempt.tip != tip => Some(next),
            Outcome::Refused(known) => (attempt.tip != tip || known != rival).then_some(same),
            Outcome::Unanswered => Some(same),
            Outcome::Taken if is_gone() => Some(next),
            Outcome::Taken | Outcome::Pooled => (attempt.tip != tip).then_some(next),
        }
    }

    /// The last version, if nodes would not let this one replace it. They ask a satoshi for each virtual byte on top
    /// of the fee that is replaced.
    pub(super) fn unbeaten_by(&self, new: &Bid) -> Option<&Bid> {
        self.last.as_ref().filter(|last| {
            let is_rival = last.inputs().all(|input| new.inputs().any(|own| own == input));
            is_rival && new.fee < last.fee + Rate::LEAST.cost(new.vbytes())
        })
    }

    /// Notes a version that is about to be sent.
    pub(super) fn add(&mut self, bid: Bid, rate: Rate, tip: BlockHash) {
        if self.fee_of(bid.txid()).is_none() {
            self.versions.push((bid.txid(), bid.fee));
        }
        (self.last, self.is_out) = (Some(bid), true);
        self.attempt = Some(Attempt { rate, tip, outcome: Outcome::Unanswered });
    }

    pub(super) fn fee_of(&self, txid: Txid) -> Option<Amount> {
        self.versions.iter().find(|(own, _)| *own == txid).map(|(_, fee)| *fee)
    }

    /// The id of the last version, if the node may have it.
    pub(super) fn last_out(&self) -> Option<Txid> {
        self.last.as_ref().filter(|_| self.is_out).map(Bid::txid)
    }
}
