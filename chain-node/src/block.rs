//! Blocks and their hashes.

use earnest_core::sha256;
use earnest_proto::ledger::v1::{Header, Receipt, Transaction};
use sha2::{Digest, Sha256};

use crate::genesis::ChainSpec;

/// A transaction in a block, as it is stored.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Included {
    #[prost(message, required, tag = "1")]
    pub(crate) transaction: Transaction,
    #[prost(message, required, tag = "2")]
    pub(crate) receipt: Receipt,
    /// The accounts that it concerns besides its sender, 32 bytes each.
    #[prost(bytes = "vec", tag = "3")]
    pub(crate) audience: Vec<u8>,
}

impl Included {
    /// Whether a subscriber with this filter wants it.
    pub(crate) fn concerns(&self, account: &[u8]) -> bool {
        account.is_empty()
            || self.receipt.sender == account
            || self.audience.chunks(32).any(|key| key == account)
    }
}

/// A block as it is published.
#[derive(Debug, Default)]
pub(crate) struct Block {
    pub(crate) header: Header,
    pub(crate) included: Vec<Included>,
}

impl ChainSpec {
    pub(crate) fn genesis_header(&self) -> Header {
        Header { time_ms: self.time_of(0), hash: self.id.to_vec(), ..Header::default() }
    }

    /// The header at `height`, given `anchor`: the latest block up to it that has transactions, or block 0.
    pub(crate) fn header_after(&self, anchor: &Header, height: u64) -> Header {
        if height <= anchor.height {
            return anchor.clone();
        }
        let hash = |height: u64| match height == anchor.height {
            true => anchor.hash.clone(),
            false => sha256(&[b"earnest/v1/empty-block", &anchor.hash[..], &height.to_be_bytes()].concat())
                .to_vec(),
        };
        Header {
            height,
            time_ms: self.time_of(height),
            hash: hash(height),
            parent_hash: hash(height - 1),
            ..Header::default()
        }
    }

    /// The header of a block with transactions.
    pub(crate) fn seal(&self, anchor: &Header, height: u64, included: &[Included]) -> Header {
        let digest = included.iter().fold(Sha256::new(), |digest, each| {
            digest.chain_update(&each.receipt.transaction_id).chain_update(&each.transaction.signature)
        });
        let (transactions_hash, empty) = (digest.finalize().to_vec(), self.header_after(anchor, height));
        let hash = sha256(
            &[b"earnest/v1/block", &empty.parent_hash[..], &height.to_be_bytes(), &transactions_hash]
                .concat(),
        );
        Header { hash: hash.to_vec(), transactions_hash, transactions: included.len() as u32, ..empty }
    }
}
