//! A transaction, and the rules that it must keep whatever else is in the pool.

use std::{collections::BTreeSet, sync::OnceLock};

use bitcoin::{Amount, Script, Sequence, Transaction, TxOut, Txid, Wtxid, sighash::Prevouts};
use miniscript::interpreter::{Interpreter, SatisfiedConstraint};

use super::{SECP, rejected};
use crate::Refusal;

/// A transaction whose inputs were found.
#[derive(Debug)]
pub struct Entry {
    /// The transaction.
    pub transaction: Transaction,
    /// Its id.
    pub txid: Txid,
    /// Its id with its witnesses.
    pub wtxid: Wtxid,
    /// In satoshis.
    pub fee: u64,
    /// In virtual bytes.
    pub vsize: u64,
    /// What each input spends. It is empty for a gift from the harness.
    pub spent: Vec<TxOut>,
    /// Several pools ask.
    scripts: OnceLock<Result<(), Refusal>>,
}

fn is_anchor(script: &Script) -> bool {
    script.as_bytes() == [0x51, 2, 0x4e, 0x73]
}

fn total(outputs: &[TxOut]) -> Option<u64> {
    let sum = outputs.iter().try_fold(Amount::ZERO, |sum, output| sum.checked_add(output.value));
    sum.filter(|sum| *sum <= Amount::MAX_MONEY).map(Amount::to_sat)
}

impl Entry {
    pub(super) fn gift(transaction: Transaction) -> Self {
        let (txid, wtxid) = (transaction.compute_txid(), transaction.compute_wtxid());
        let vsize = transaction.vsize() as u64;
        Self { transaction, txid, wtxid, fee: 0, vsize, spent: Vec::new(), scripts: OnceLock::new() }
    }

    pub(super) fn is_gift(&self) -> bool {
        self.spent.is_empty()
    }

    pub(super) fn new(transaction: Transaction, spent: Vec<TxOut>) -> Result<Self, Refusal> {
        let inputs: BTreeSet<_> = transaction.input.iter().map(|input| input.previous_output).collect();
        if inputs.is_empty() {
            return Err(rejected("bad-txns-vin-empty"));
        }
        if transaction.output.is_empty() {
            return Err(rejected("bad-txns-vout-empty"));
        }
        if inputs.len() < transaction.input.len() {
            return Err(rejected("bad-txns-inputs-duplicate"));
        }
        let paid = total(&transaction.output).ok_or_else(|| rejected("bad-txns-txouttotal-toolarge"))?;
        let held = total(&spent).ok_or_else(|| rejected("bad-txns-inputvalues-outofrange"))?;
        let fee = held.checked_sub(paid).ok_or_else(|| {
            rejected(format!(
                "bad-txns-in-belowout, value in ({}) < value out ({})",
                coins(held),
                coins(paid)
            ))
        })?;
        Ok(Self { fee, spent, ..Self::gift(transaction) })
    }

    pub(super) fn is_truc(&self) -> bool {
        self.transaction.version.0 == 3
    }

    pub(super) fn spends_from(&self, parent: &Self) -> bool {
        self.transaction.input.iter().any(|input| input.previous_output.txid == parent.txid)
    }

    /// Whether the two spend an output in common.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let mut ours = self.transaction.input.iter().map(|input| input.previous_output);
        ours.any(|outpoint| other.transaction.input.iter().any(|input| input.previous_output == outpoint))
    }

    /// What a node of this version relays.
    pub(super) fn check_standard(&self, version: u32) -> Result<(), Refusal> {
        let Transaction { input, output, .. } = &self.transaction;
        let scripts = || output.iter().map(|output| output.script_pubkey.as_script());
        let notes: Vec<usize> = scripts().filter(|script| script.is_op_return()).map(Script::len).collect();
        let is_known = |script: &Script| {
            script.is_witness_program()
                || script.is_p2pkh()
                || script.is_p2sh()
                || script.is_p2pk()
                || (script.is_op_return() && Script::from_bytes(&script.as_bytes()[1..]).is_push_only())
        };
        let dust =
            output.iter().filter(|output| output.value < output.script_pubkey.minimal_non_dust()).count();
        let has_large_item = input.iter().zip(&self.spent).any(|(input, spent)| {
            let items = input.witness.len().saturating_sub(1);
            spent.script_pubkey.is_p2wsh()
                && (items > 100 || input.witness.iter().take(items).any(|item| item.len() > 80))
        });
        let limits_notes = version < 300_000;
        let rules = [
            (!(1..=3).contains(&self.transaction.version.0), "version"),
            (self.vsize > 100_000, "tx-size"),
            (
                !scripts().all(is_known) || (limits_notes && notes.iter().any(|&size| size > 83)),
                "scriptpubkey",
            ),
            (dust > usize::from(version >= 290_000), "dust"),
            (limits_notes && notes.len() > 1, "multi-op-return"),
            (self.transaction.base_size() < 65, "tx-size-small"),
            (has_large_item, "bad-witness-nonstandard"),
            (dust > 0 && self.fee > 0, "dust, tx with dust output must be 0-fee"),
        ];
        rules.iter().find(|(is_broken, _)| *is_broken).map_or(Ok(()), |(_, reason)| Err(rejected(*reason)))
    }

    pub(super) fn check_scripts(&self) -> Result<(), Refusal> {
        let failed = |why| rejected(format!("mandatory-script-verify-flag-failed ({why})"));
        let run = || (0..self.spent.len()).try_for_each(|index| self.run_script(index)).map_err(failed);
        self.scripts.get_or_init(run).clone()
    }

    fn run_script(&self, index: usize) -> Result<(), String> {
        let (transaction, script) = (&self.transaction, &self.spent[index].script_pubkey);
        let input = &transaction.input[index];
        if is_anchor(script) && input.witness.is_empty() {
            return Ok(());
        }
        let (sequence, lock_time) = (input.sequence, transaction.lock_time);
        let interpreter =
            Interpreter::from_txdata(script, &input.script_sig, &input.witness, sequence, lock_time)
                .map_err(|error| error.to_string())?;
        let prevouts = Prevouts::All(&self.spent);
        for step in interpreter.iter(&SECP, transaction, index, &prevouts) {
            // The interpreter leaves out the two ways of switching a lock off.
            let is_switched_off = match step.map_err(|error| error.to_string())? {
                SatisfiedConstraint::AbsoluteTimelock { .. } => sequence == Sequence::MAX,
                SatisfiedConstraint::RelativeTimelock { .. } => transaction.version.0 < 2,
                _ => false,
            };
            if is_switched_off {
                return Err("Locktime requirement not satisfied".into());
            }
        }
        Ok(())
    }
}

/// An amount as Core writes it in a refusal.
pub(super) fn coins(sats: u64) -> String {
    let fraction = format!("{:08}", sats % 100_000_000);
    format!("{}.{:0<2}", sats / 100_000_000, fraction.trim_end_matches('0'))
}
