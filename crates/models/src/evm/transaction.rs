//! A transaction, and who signed it.

use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::{Decodable2718, Typed2718};
use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use bitcoin::secp256k1::{
    Message,
    ecdsa::{RecoverableSignature, RecoveryId},
};

use super::{MOST_GAS, refused};
use crate::{Refusal, SECP};

/// A transaction. Prices are in wei.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    /// Its hash.
    pub hash: B256,
    /// Its sender.
    pub from: Address,
    /// `None` for one that the harness made, which takes the sender's next and pays no fee.
    pub nonce: Option<u64>,
    /// `None` if it creates a contract.
    pub to: Option<Address>,
    /// The coin that it sends.
    pub value: U256,
    /// Its calldata.
    pub input: Bytes,
    /// The most gas that it may use.
    pub gas_limit: u64,
    /// The most that it pays for each.
    pub max_fee: u128,
    /// The most of that which is a tip.
    pub max_tip: u128,
    /// Its bytes, if it is signed.
    pub raw: Bytes,
    pub(super) kind: u8,
}

/// The account whose key made a signature, which is `r` and then `s`.
pub(super) fn signer(digest: B256, signature: &[u8], parity: bool) -> Option<Address> {
    let signature =
        RecoverableSignature::from_compact(signature, RecoveryId::from_i32(parity.into()).ok()?).ok()?;
    let key = SECP.recover_ecdsa(&Message::from_digest(digest.0), &signature).ok()?;
    Some(Address::from_raw_public_key(&key.serialize_uncompressed()[1..]))
}

impl Transaction {
    pub(super) fn unsigned(from: Address, to: Option<Address>, value: U256, input: Bytes) -> Self {
        Self { from, to, value, input, gas_limit: MOST_GAS, kind: 2, ..Self::default() }
    }

    /// Reads a signed transaction, and checks all that does not depend on the state.
    pub fn decode(raw: &[u8], chain_id: u64) -> Result<Self, Refusal> {
        let signed = TxEnvelope::decode_2718_exact(raw).map_err(|error| refused(format!("rlp: {error}")))?;
        if signed.ty() > 2 {
            return Err(refused("transaction type not supported"));
        }
        match signed.chain_id() {
            None => return Err(refused("only replay-protected (EIP-155) transactions allowed over RPC")),
            Some(id) if id != chain_id => {
                return Err(refused(format!(
                    "invalid sender: invalid chain id for signer: have {id} want {chain_id}"
                )));
            }
            Some(_) => {}
        }
        let signature = signed.signature();
        let from = signer(signed.signature_hash(), &signature.as_bytes()[..64], signature.v())
            .filter(|_| signature.normalize_s().is_none())
            .ok_or_else(|| refused("invalid sender: invalid transaction v, r, s values"))?;
        let transaction = Self {
            hash: keccak256(raw),
            from,
            nonce: Some(signed.nonce()),
            to: signed.to(),
            value: signed.value(),
            input: signed.input().clone(),
            gas_limit: signed.gas_limit(),
            max_fee: signed.max_fee_per_gas(),
            max_tip: signed.priority_fee_or_price(),
            raw: Bytes::copy_from_slice(raw),
            kind: signed.ty(),
        };
        transaction.check().map(|()| transaction)
    }

    fn check(&self) -> Result<(), Refusal> {
        let gas = self.gas_limit;
        if gas > MOST_GAS {
            return Err(refused(format!("transaction gas limit too high (cap: {MOST_GAS}, tx: {gas})")));
        }
        if self.max_tip > self.max_fee {
            return Err(refused("max priority fee per gas higher than max fee per gas"));
        }
        let floors = [
            ("intrinsic gas too low", self.intrinsic_gas()),
            ("insufficient gas for floor data gas cost", self.floor_gas()),
        ];
        match floors.iter().find(|(_, least)| gas < *least) {
            Some((reason, least)) => Err(refused(format!("{reason}: gas {gas}, minimum needed {least}"))),
            None => Ok(()),
        }
    }

    /// The calldata, counted as EIP-7623 does.
    fn tokens(&self) -> u64 {
        self.input.iter().map(|&byte| if byte == 0 { 1 } else { 4 }).sum()
    }

    pub(super) fn intrinsic_gas(&self) -> u64 {
        let creation = if self.to.is_none() { 32_000 + 2 * self.input.len().div_ceil(32) as u64 } else { 0 };
        21_000 + 4 * self.tokens() + creation
    }

    pub(super) fn floor_gas(&self) -> u64 {
        21_000 + 10 * self.tokens()
    }

    /// What it pays for each gas at a base fee.
    pub fn price(&self, base_fee: u128) -> u128 {
        self.max_fee.min(base_fee.saturating_add(self.max_tip))
    }

    pub(super) fn most_fee(&self) -> U256 {
        U256::from(self.gas_limit) * U256::from(self.max_fee)
    }
}
