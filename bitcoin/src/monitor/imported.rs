//! Reads the client's file from a data folder of format 2. Its coins are searched for again.

use std::collections::BTreeMap;

use bitcoin::{BlockHash, OutPoint, Transaction, TxOut};
use earnest_core::{ContractId, sha256};
use serde::Deserialize;

use super::{
    Monitor,
    leg::{FundingSpend, LockState, MinedLock, Order, Plan, Record},
    payments::{Ending, Payment},
    replacements::Replacements,
};
use crate::{leg::trail::Trail, wallet::keys::Place};

#[derive(Deserialize)]
pub(super) struct File {
    wallet: OldWallet,
    legs: Vec<OldLeg>,
    payments: Vec<OldPayment>,
}

#[derive(Deserialize)]
struct OldWallet {
    descriptor: String,
    local_chain: OldChain,
    indexer: OldIndexer,
}

#[derive(Deserialize)]
struct OldChain {
    blocks: BTreeMap<u32, Option<BlockHash>>,
}

#[derive(Deserialize)]
struct OldIndexer {
    /// By the hash of each keychain's first script.
    last_revealed: BTreeMap<String, u32>,
}

#[derive(Deserialize)]
struct OldLeg {
    #[serde(with = "hex")]
    terms: Vec<u8>,
    contract: ContractId,
    plan: Option<Plan>,
    #[serde(with = "hex")]
    handover: Vec<u8>,
    trail: Trail,
    outlay: Option<FundingSpend>,
    mined_lock: Option<Transaction>,
    #[serde(default)]
    was_confirmed: bool,
    mined_escrow: Option<Transaction>,
    #[serde(default)]
    was_escrow_confirmed: bool,
    #[serde(default)]
    is_released: bool,
    orders: Vec<Order>,
    may_have_locked: bool,
    cancellation: Replacements,
    is_over: bool,
}

#[derive(Deserialize)]
struct OldPayment {
    /// With none, it only moved coins within the wallet.
    output: Option<TxOut>,
    coins: Vec<OutPoint>,
    outlet: Replacements,
    outlay: Option<(bitcoin::Txid, u32)>,
}

impl Monitor {
    /// Returns whether the file is this wallet's.
    pub(super) fn import(&mut self, File { wallet, legs, payments }: File) -> bool {
        if !wallet.descriptor.contains(&format!("[{}/", self.keys.fingerprint())) {
            return false;
        }
        let last =
            wallet.local_chain.blocks.into_iter().rev().find_map(|(height, hash)| Some((height, hash?)));
        self.progress.blocks = last.into_iter().collect();
        for is_change in [false, true] {
            let name = self.keys.script(is_change, 0).map(|script| hex::encode(sha256(script.as_bytes())));
            let index = name.ok().and_then(|name| wallet.indexer.last_revealed.get(&name).copied());
            self.coins.skip_to(Place { is_change, index: index.unwrap_or(0) });
        }
        legs.into_iter().for_each(|old| self.import_leg(old));
        for OldPayment { output, coins, outlet: sent, outlay } in payments {
            let (Some(output), Some(&(id, _)), true) = (output, sent.versions.first(), sent.is_out) else {
                continue;
            };
            let ending = |txid| {
                if sent.fee_of(txid).is_some() {
                    Ending::Paid(txid, output.value)
                } else {
                    Ending::Displaced(txid)
                }
            };
            let ending = outlay.map(|(txid, height)| (ending(txid), height));
            self.payments.push(Payment {
                id,
                output,
                is_less_fee: false,
                coins,
                parents: Vec::new(),
                sent,
                ending,
            });
        }
        true
    }

    fn import_leg(&mut self, old: OldLeg) {
        let is_out = old.may_have_locked
            || old.orders.iter().any(|order| order.action.funds().is_some() && order.sent.is_out);
        let lock = match (old.is_released, is_out) {
            (true, _) => LockState::Void,
            (_, true) => LockState::Inherited,
            _ => LockState::Unrecorded,
        };
        let kept = |lock: Option<Transaction>, was_confirmed| {
            lock.map(|transaction| MinedLock { transaction, was_confirmed, resent: None })
        };
        let (own, escrow) =
            (kept(old.mined_lock, old.was_confirmed), kept(old.mined_escrow, old.was_escrow_confirmed));
        let is_depositor = old.plan.as_ref().is_some_and(|plan| !plan.deposits.is_empty());
        self.load_leg(Record {
            terms: old.terms,
            contract: old.contract,
            plan: old.plan,
            handover: old.handover,
            is_read: false,
            trail: old.trail,
            lock,
            funding_spend: old.outlay,
            mined: if is_depositor { [escrow, own] } else { [own.or(escrow), None] },
            orders: old.orders,
            cancellation: old.cancellation,
            is_over: old.is_over,
        });
    }
}
