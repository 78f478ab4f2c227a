//! The ledger's names for transactions and contracts.
//!
//! Both begin with a time, so that recent ones sort together and a node's writes stay in a few pages
//! however long its history grows.

use earnest_core::{Agreement, ContractId, DealId, sha256};
use ed25519_dalek::{Signer, SigningKey};
use prost::Message;

use crate::ledger::v1::{Transaction, TransactionBody};

/// A transaction's expiry and the hash of its body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TransactionId(pub [u8; 40]);

impl TransactionId {
    /// The id of an encoded body that has this expiry.
    pub fn new(expires_ms: u64, body: &[u8]) -> Self {
        let mut id = [0; 40];
        id[..8].copy_from_slice(&expires_ms.to_be_bytes());
        id[8..].copy_from_slice(&sha256(body));
        Self(id)
    }

    /// What the sender signs.
    pub fn message(&self) -> Vec<u8> {
        [b"earnest/v1/transaction\0", &self.0[..]].concat()
    }
}

impl TransactionBody {
    /// Encodes and signs the body.
    pub fn sign(&self, key: &SigningKey) -> Transaction {
        let body = self.encode_to_vec();
        let signature = key.sign(&TransactionId::new(self.expires_ms, &body).message()).to_bytes().to_vec();
        Transaction { body, signature }
    }
}

/// Where a contract is. Other terms give another deal id, and so another contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ContractAddress {
    /// The deal's start.
    pub start_ms: u64,
    /// The deal.
    pub deal: DealId,
    /// The contract's place in the deal.
    pub contract: ContractId,
}

impl ContractAddress {
    /// The address of one of a deal's contracts.
    pub fn of(agreement: &Agreement, contract: ContractId) -> Self {
        Self { start_ms: agreement.start_ms, deal: agreement.id(), contract }
    }

    /// The address on the wire.
    pub fn to_bytes(self) -> [u8; 44] {
        let mut bytes = [0; 44];
        bytes[..8].copy_from_slice(&self.start_ms.to_be_bytes());
        bytes[8..40].copy_from_slice(&self.deal.0);
        bytes[40..].copy_from_slice(&u32::try_from(self.contract).unwrap_or(u32::MAX).to_be_bytes());
        bytes
    }

    /// The address that these bytes spell, if they are 44.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (start, rest) = bytes.split_first_chunk()?;
        let (deal, contract) = rest.split_first_chunk()?;
        let contract = u32::from_be_bytes(contract.try_into().ok()?) as usize;
        Some(Self { start_ms: u64::from_be_bytes(*start), deal: DealId(*deal), contract })
    }
}
