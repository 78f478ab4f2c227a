use std::path::PathBuf;

use alloy_primitives::{Address, B256, U256};
use earnest_core::{Rejection, limits};
use earnest_service::ServiceError;

use crate::contract::MAX_ROUNDS;

/// Why something could not be done on an EVM chain.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum Error {
    #[error("the JSON-RPC endpoint must be an http:// or https:// URL")]
    BadUrl,
    #[error("{0}")]
    BadConfig(&'static str),
    #[error("cannot reach the JSON-RPC endpoint: {0}")]
    Unreachable(String),
    #[error("the node refused {method}: {message}")]
    Refused { method: &'static str, message: String },
    #[error("cannot read the node's answer to {method}: {reason}")]
    Malformed { method: &'static str, reason: String },
    #[error("the node's answers disagree with each other: it is catching up, or the chain is reorganising")]
    Unsteady,
    #[error(
        "blocks up to {0} are not yet searched; if this account is younger, set first_block to a later one"
    )]
    Unsearched(u64),
    #[error("gas costs more than this transaction may pay; for one that is optional, see max_fee_gwei")]
    FeeTooHigh,
    #[error("the endpoint serves chain id {found}, not {expected}")]
    WrongChain { expected: u64, found: u64 },
    #[error("there is no contract at {0}; `earnest evm deploy` makes one")]
    NotDeployed(Address),
    #[error("the code at {address} hashes to {found}, but Earnest's contract hashes to {expected}")]
    WrongCode { address: Address, expected: B256, found: B256 },
    #[error("{symbol} at {address} is no ERC-20 token with at most {} decimals", limits::DECIMALS)]
    NoToken { symbol: String, address: Address },
    #[error("{account} holds {held} wei but needs {needed}, counting gas and what it has set aside")]
    ShortOfCoin { account: Address, held: U256, needed: U256 },
    #[error("{account} holds {held} base units of the token {token} but needs {needed}")]
    ShortOfToken { account: Address, token: Address, held: U256, needed: U256 },
    #[error("transaction {0} reverted")]
    Reverted(B256),
    #[error("transaction {0} was not mined in time, though it still may be")]
    NotMined(B256),
    #[error("cannot sign: {0}")]
    Signing(k256::ecdsa::Error),
    #[error("keystore {}: {reason}", path.display())]
    Keystore { path: PathBuf, reason: String },
    #[error("the EVM contract does not take this kind of deal: {0}")]
    UnsupportedKind(&'static str),
    #[error("an EVM chain takes at most {MAX_ROUNDS} premium rounds, and this deal has {0}")]
    TooManyRounds(usize),
    #[error("the terms give {0} no address on the EVM chain")]
    NoAddress(String),
    #[error(transparent)]
    Password(#[from] ServiceError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
}

impl Error {
    /// Whether the user's settings or files are at fault, and not the node or the chain.
    pub fn is_bad_input(&self) -> bool {
        use Error::*;
        let is_passing = matches!(self, Unreachable(_) | Refused { .. } | Malformed { .. } | Unsteady);
        !is_passing && !matches!(self, Unsearched(_) | FeeTooHigh | Reverted(_) | NotMined(_) | Signing(_))
    }
}
