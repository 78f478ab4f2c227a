//! What requests and answers hold.
//!
//! Answers are read into the few fields that we need, so chains that add or omit others still work.

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use alloy_sol_types::SolCall;
use serde::{Deserialize, Serialize};

/// A block's header.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    number: U64,
    pub(crate) hash: B256,
    pub(crate) parent_hash: B256,
    timestamp: U64,
    base_fee_per_gas: Option<U128>,
}

impl Header {
    pub(crate) fn height(&self) -> u64 {
        self.number.to()
    }

    pub(crate) fn time_ms(&self) -> u64 {
        self.timestamp.to::<u64>().saturating_mul(1000)
    }

    /// Orders the heads of one chain.
    pub(crate) fn place(&self) -> (u64, u64) {
        (self.time_ms(), self.height())
    }

    /// `None` on a chain without EIP-1559.
    pub(crate) fn base_fee(&self) -> Option<u128> {
        self.base_fee_per_gas.map(|fee| fee.to())
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Log {
    pub(crate) topics: Vec<B256>,
    pub(crate) data: Bytes,
    pub(crate) block_number: U64,
    pub(crate) block_hash: B256,
    pub(crate) log_index: U64,
    pub(crate) transaction_index: Option<U64>,
    pub(crate) transaction_hash: Option<B256>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    pub(crate) status: U64,
    pub(crate) block_number: U64,
    pub(crate) gas_used: U64,
    pub(crate) contract_address: Option<Address>,
    pub(crate) block_hash: Option<B256>,
    pub(crate) from: Option<Address>,
    pub(crate) effective_gas_price: Option<U256>,
    /// What some rollups charge, apart from gas, for posting the transaction to Ethereum.
    pub(crate) l1_fee: Option<U256>,
    #[serde(default)]
    pub(crate) logs: Vec<Emitted>,
}

/// A log in a receipt.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Emitted {
    pub(crate) address: Address,
    pub(crate) topics: Vec<B256>,
}

/// A transaction in a block. A rollup's own may lack any field but the hash.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Sent {
    pub(crate) hash: B256,
    pub(crate) from: Option<Address>,
    pub(crate) nonce: Option<U256>,
    pub(crate) to: Option<Address>,
    pub(crate) value: U256,
    pub(crate) input: Bytes,
}

/// What a transaction does, apart from who sends it and what it pays for gas.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Message {
    /// The account called, or `None` to create a contract.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Address>,
    /// Native coin sent along, in wei.
    pub value: U256,
    /// The calldata, or the creation code.
    pub data: Bytes,
}

impl Message {
    /// A call that sends no coin.
    pub fn call(to: Address, call: &impl SolCall) -> Self {
        Self { to: Some(to), value: U256::ZERO, data: call.abi_encode().into() }
    }

    /// A payment of native coin.
    pub fn pay(to: Address, wei: U256) -> Self {
        Self { to: Some(to), value: wei, data: Bytes::new() }
    }

    /// The creation of a contract.
    pub fn create(code: Bytes) -> Self {
        Self { to: None, value: U256::ZERO, data: code }
    }
}
