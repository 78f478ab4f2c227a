//! What the blocks show of a leg, and which calls that amounts to.
//!
//! Anyone can pay a leg's scripts. An output counts only with the exact amount, and never if it is a block's
//! reward, which could not be spent for a hundred blocks. Of several, one is the leg's and the rest are ignored.

use bitcoin::{OutPoint, Transaction, TxIn, TxOut, Txid};
use earnest_core::{Action, sha256};
use serde::{Deserialize, Serialize};

use super::scripts::{Leg, SECRET};

/// A block.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct BlockPosition {
    /// Its height.
    pub height: u32,
    /// The median time past of the block before it, which its timelocks are held against.
    pub time_s: u32,
    /// The time in its own header, or zero if that was not noted.
    #[serde(default)]
    pub own_time_s: u32,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
struct Output {
    outpoint: OutPoint,
    level: usize,
    made: BlockPosition,
    spent: Option<Spend>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Spend {
    txid: Txid,
    at: BlockPosition,
    how: Exit,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
enum Exit {
    Escrowed(OutPoint),
    Redeemed,
    TimedOut,
}

/// A call, as a transaction in a block.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the names say it all")]
pub struct MinedCall {
    pub action: Action,
    pub txid: Txid,
    pub at: BlockPosition,
    /// For a lock, the output that it made.
    pub output: Option<OutPoint>,
}

/// Every output of a leg's scripts, with what became of it.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Trail {
    outputs: Vec<Output>,
    /// Those that a search has found to be spent, in blocks that may yet be read.
    #[serde(default)]
    missing: Vec<OutPoint>,
    /// It stays known whatever becomes of the transaction that showed it.
    pub(crate) secret: Option<[u8; 32]>,
}

/// What stands where a redemption has its secret. A timeout has a signature in that place.
pub(crate) fn secret_shown(input: &TxIn) -> Option<[u8; 32]> {
    input.witness.nth(0)?.try_into().ok()
}

/// Whether a spend of a premium has the owner's signature. The depositor's timeout has nothing in that place.
pub(crate) fn is_signed_by_both(input: &TxIn) -> bool {
    input.witness.nth(0).is_some_and(|signature| !signature.is_empty())
}

impl Leg {
    /// The level that an input spends, whatever its amount.
    fn spent_by(&self, input: &TxIn) -> Option<usize> {
        let script = input.witness.last()?;
        self.levels.iter().position(|level| level.witness_script.as_bytes() == script)
    }

    fn held_by(&self, output: &TxOut) -> Option<usize> {
        self.levels.iter().position(|level| level.output == *output)
    }

    /// The secret, if an input redeems with it.
    fn secret_in(&self, input: &TxIn) -> Option<[u8; 32]> {
        secret_shown(input).filter(|secret| sha256(secret) == self.hashlock)
    }

    /// Whether a transaction pays or spends one of the leg's outputs.
    pub(crate) fn is_touched_by(&self, transaction: &Transaction) -> bool {
        transaction.input.iter().any(|input| self.spent_by(input).is_some()) || self.is_paid_by(transaction)
    }

    pub(crate) fn is_paid_by(&self, transaction: &Transaction) -> bool {
        transaction.output.iter().any(|output| self.held_by(output).is_some())
    }
}

impl Trail {
    fn add(&mut self, outpoint: OutPoint, level: usize, made: BlockPosition) {
        if self.outputs.iter().all(|known| known.outpoint != outpoint) {
            self.outputs.push(Output { outpoint, level, made, spent: None });
        }
    }

    /// Notes the secret, if a transaction shows it. It need be in no block.
    pub(crate) fn overhear(&mut self, leg: &Leg, transaction: &Transaction) {
        self.secret = self.secret.or_else(|| transaction.input.iter().find_map(|input| leg.secret_in(input)));
    }

    /// Takes a block's transactions in their order.
    pub fn read(&mut self, leg: &Leg, transaction: &Transaction, at: BlockPosition) {
        if transaction.is_coinbase() || !leg.is_touched_by(transaction) {
            return;
        }
        let txid = transaction.compute_txid();
        self.overhear(leg, transaction);
        for (input, place) in transaction.input.iter().zip(0..) {
            let beside = transaction.output.get(place as usize).and_then(|output| leg.held_by(output));
            let how = match leg.spent_by(input) {
                None => continue,
                Some(1) if beside == Some(0) && is_signed_by_both(input) => {
                    Exit::Escrowed(OutPoint::new(txid, place))
                }
                Some(0) if leg.secret_in(input).is_some() => Exit::Redeemed,
                Some(_) => Exit::TimedOut,
            };
            if matches!(how, Exit::Escrowed(_)) {
                // The deposit may be in a block that was not read.
                self.add(input.previous_output, 1, at);
            }
            let spent = self.outputs.iter_mut().filter(|known| known.outpoint == input.previous_output);
            spent.for_each(|known| known.spent = Some(Spend { txid, at, how }));
        }
        for (output, place) in transaction.output.iter().zip(0..) {
            if let Some(level) = leg.held_by(output) {
                self.add(OutPoint::new(txid, place), level, at);
            }
        }
    }

    /// Takes the unspent outputs that were made in blocks which the node has pruned. An escrow whose premium is
    /// not known is taken to have spent a premium at the null outpoint.
    pub(crate) fn inherit(&mut self, leg: &Leg, unspent: &[(OutPoint, TxOut, BlockPosition)]) {
        let is_missing =
            |known: &&Output| known.spent.is_none() && unspent.iter().all(|(own, ..)| *own != known.outpoint);
        self.missing = self.outputs.iter().filter(is_missing).map(|known| known.outpoint).collect();
        for (outpoint, output, made) in unspent {
            leg.held_by(output).into_iter().for_each(|level| self.add(*outpoint, level, *made));
        }
        let escrow = self.outputs.iter().find(|known| known.level == 0 && leg.is_hedged());
        let is_explained = self
            .outputs
            .iter()
            .any(|known| known.spent.is_some_and(|spend| matches!(spend.how, Exit::Escrowed(_))));
        if let Some(&Output { outpoint, made, .. }) = escrow.filter(|_| !is_explained) {
            let spent = Some(Spend { txid: outpoint.txid, at: made, how: Exit::Escrowed(outpoint) });
            self.outputs.push(Output { outpoint: OutPoint::null(), level: 1, made, spent });
        }
    }

    /// Forgets the outputs that were spent in pruned blocks, now that all others have been read.
    pub(crate) fn drop_missing(&mut self) {
        for outpoint in std::mem::take(&mut self.missing) {
            if self.outputs.iter().any(|known| known.outpoint == outpoint && known.spent.is_none()) {
                let led_to_it =
                    |spend: Spend| matches!(spend.how, Exit::Escrowed(escrow) if escrow == outpoint);
                self.outputs
                    .retain(|known| known.outpoint != outpoint && !known.spent.is_some_and(led_to_it));
            }
        }
    }

    /// Forgets the blocks above a height.
    pub(crate) fn rewind(&mut self, height: u32) {
        self.outputs.retain(|output| output.made.height <= height);
        for output in &mut self.outputs {
            output.spent.take_if(|spend| spend.at.height > height);
        }
    }

    /// The outputs of a level that no block has spent, whether or not they are the leg's.
    pub(crate) fn unspent(&self, level: usize) -> impl Iterator<Item = OutPoint> {
        self.outputs
            .iter()
            .filter(move |output| output.level == level && output.spent.is_none())
            .map(|output| output.outpoint)
    }

    /// The leg's calls, in order.
    ///
    /// Anyone can pay the scripts, so the reader chooses the
    /// leg's first output: `rank` is given each with the transaction that escrowed it, if one has. The earliest of the
    /// lowest rank counts, and one with no rank never does.
    pub fn calls(&self, leg: &Leg, rank: impl Fn(OutPoint, Option<Txid>) -> Option<u8>) -> Vec<MinedCall> {
        let candidates = self.outputs.iter().filter(|output| output.level == leg.levels.len() - 1);
        let ranked = candidates.filter_map(|output| {
            let escrow = output.spent.filter(|spend| matches!(spend.how, Exit::Escrowed(_)));
            Some((rank(output.outpoint, escrow.map(|spend| spend.txid))?, output))
        });
        let mut next = ranked.min_by_key(|(rank, _)| *rank).map(|(_, output)| output);
        let mut calls = Vec::new();
        while let Some(&Output { outpoint, level, made, spent }) = next.take() {
            calls.push(MinedCall {
                action: Action::Lock { level },
                txid: outpoint.txid,
                at: made,
                output: Some(outpoint),
            });
            let Some(Spend { txid, at, how }) = spent else { break };
            match how {
                Exit::Escrowed(escrow) => next = self.outputs.iter().find(|output| output.outpoint == escrow),
                Exit::Redeemed => calls.push(MinedCall { action: SECRET, txid, at, output: None }),
                Exit::TimedOut => {
                    calls.push(MinedCall { action: Action::Timeout { level }, txid, at, output: None })
                }
            }
        }
        calls
    }
}
