//! The compiled swap contract, its interface, and the check that a deployment is really it.

use alloy_primitives::{Address, B256, Bytes, hex, keccak256};

use crate::{Error, Rpc};

#[allow(missing_docs, reason = "the contracts' sources document these")]
mod interfaces {
    alloy_sol_types::sol! {
        /// `contracts/HedgedSwap.vy`.
        interface HedgedSwap {
            event Locked(bytes32 indexed leg, uint256 level);
            event Revealed(bytes32 indexed leg, uint256 level, bytes32 secret, address caller);
            event Settled(bytes32 indexed leg, address caller);

            function lock(bytes terms, uint256 level) payable;
            function reveal(bytes terms, uint256 level, bytes32 secret);
            function settle(bytes terms);
            function withdraw(address token, address to);
            function moves(bytes32 leg) view returns (uint256);
            function owed(address owner, address token) view returns (uint256);
        }

        /// The part of ERC-20 that a party needs.
        interface Erc20 {
            function decimals() view returns (uint8);
            function balanceOf(address owner) view returns (uint256);
            function allowance(address owner, address spender) view returns (uint256);
            function approve(address spender, uint256 amount);
        }
    }
}
pub use interfaces::{Erc20, HedgedSwap};

/// The most premium rounds that the contract takes.
pub(crate) const MAX_ROUNDS: usize = 16;

/// What `moves` adds once a missed move has ended a leg.
pub(crate) const SETTLED: usize = 128;

/// The most gas that a call's payouts can take: one in a token and one in the coin, both burnt and credited.
pub(crate) const PAYOUT_GAS: u64 = 310_000;

/// The same, for a leg in the native coin.
pub(crate) const NATIVE_PAYOUT_GAS: u64 = 70_000;

macro_rules! artefact {
    ($path:literal) => {{
        const DIGITS: &[u8] = include_bytes!($path).trim_ascii_end().split_at("0x".len()).1;
        const CODE: [u8; DIGITS.len() / 2] = match hex::const_decode_to_array(DIGITS) {
            Ok(code) => code,
            Err(_) => panic!("the artefact is not hexadecimal"),
        };
        &CODE
    }};
}

/// The code that deploys the swap contract.
pub fn creation_code() -> Bytes {
    Bytes::from_static(artefact!("../contracts/HedgedSwap.deploy.hex"))
}

/// The Keccak-256 hash of the swap contract's deployed code.
pub fn code_hash() -> B256 {
    keccak256(artefact!("../contracts/HedgedSwap.runtime.hex"))
}

pub(crate) async fn verify_chain(rpc: &Rpc, chain_id: u64) -> Result<(), Error> {
    let found = rpc.chain_id().await?;
    if found != chain_id {
        return Err(Error::WrongChain { expected: chain_id, found });
    }
    Ok(())
}

pub(crate) async fn verify_code(rpc: &Rpc, address: Address) -> Result<(), Error> {
    let code = rpc.code(address).await?;
    if code.is_empty() {
        return Err(Error::NotDeployed(address));
    }
    let (expected, found) = (code_hash(), keccak256(code));
    if found != expected {
        return Err(Error::WrongCode { address, expected, found });
    }
    Ok(())
}
