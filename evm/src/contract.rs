//! The compiled contracts, and their interfaces.

use alloy_primitives::{B256, Bytes, hex, keccak256};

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

        /// `contracts/HedgedDeals.vy`. Its `withdraw` and `owed` are those of the swap contract.
        interface HedgedDeals {
            event Called(bytes32 indexed leg, address sender, uint256 call);
            event Proved(bytes32 indexed leg, address sender, uint256 call, bytes proof);

            struct Step {
                uint256 leg;
                uint256 call;
                bytes proof;
                bool brings_coins;
            }

            function act(bytes leg_terms, uint256 call, bytes proof, uint256 batched) payable;
            function batch(bytes[] leg_terms, Step[] steps) payable;
            function withdraw_item(address token, uint256 id, address to);
            function status(bytes32 leg) view returns (uint256);
            function item_owed(address token, uint256 id) view returns (address);
        }

        /// The part of ERC-721 that a party needs. Its `approve` is that of ERC-20, with an id for the amount.
        interface Erc721 {
            function ownerOf(uint256 id) view returns (address);
            function getApproved(uint256 id) view returns (address);
            function safeTransferFrom(address from, address to, uint256 id);
        }

        /// The part of ERC-20 that a party needs.
        interface Erc20 {
            function decimals() view returns (uint8);
            function balanceOf(address owner) view returns (uint256);
            function allowance(address owner, address spender) view returns (uint256);
            function approve(address spender, uint256 amount);
        }

        /// How ENS and ERC-5643 tell when a token lapses.
        interface Expiring {
            function nameExpires(uint256 id) view returns (uint256);
            function expiresAt(uint256 id) view returns (uint256);
        }

        /// What a rollup charges for a transaction's data.
        interface FeeOracle {
            function getL1Fee(bytes data) view returns (uint256);
        }

        /// `contracts/TransferProbe.vy`.
        interface TransferProbe {
            function received(address token, address to, uint256 most) returns (uint256 sent, uint256 got);
        }

        /// The part of ERC-20 that a payment needs.
        interface Transfers {
            event Transfer(address indexed from, address indexed to, uint256 amount);

            function transfer(address to, uint256 amount);
        }
    }
}
pub use interfaces::{Erc20, HedgedSwap};
#[doc(hidden)]
pub use interfaces::{Erc721, HedgedDeals, TransferProbe};
pub(crate) use interfaces::{Expiring, FeeOracle, Transfers};

/// The most premium rounds that the contract takes.
pub(crate) const MAX_ROUNDS: usize = 16;

/// What `moves` adds once a missed move has ended a leg.
pub(crate) const SETTLED: usize = 128;

macro_rules! artefact {
    ($path:literal) => {{
        const DIGITS: &[u8] = include_bytes!($path).trim_ascii_end().split_at("0x".len()).1;
        static CODE: [u8; DIGITS.len() / 2] = match hex::const_decode_to_array(DIGITS) {
            Ok(code) => code,
            Err(_) => panic!("the artefact is not hexadecimal"),
        };
        &CODE
    }};
}

/// One of the contracts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Swap,
    Deals,
    /// It has the swap contract's interface.
    BitcoinSwap,
}

impl Code {
    /// Whether deployed code with this hash is one of them.
    pub(crate) fn is_known(hash: B256) -> bool {
        [Self::Swap, Self::Deals, Self::BitcoinSwap].map(Self::hash).contains(&hash)
    }

    pub(crate) fn creation(self) -> Bytes {
        Bytes::from_static(match self {
            Self::Swap => artefact!("../contracts/HedgedSwap.deploy.hex"),
            Self::Deals => artefact!("../contracts/HedgedDeals.deploy.hex"),
            Self::BitcoinSwap => artefact!("../contracts/HedgedBitcoinSwap.deploy.hex"),
        })
    }

    pub(crate) fn hash(self) -> B256 {
        keccak256::<&[u8]>(match self {
            Self::Swap => artefact!("../contracts/HedgedSwap.runtime.hex"),
            Self::Deals => artefact!("../contracts/HedgedDeals.runtime.hex"),
            Self::BitcoinSwap => artefact!("../contracts/HedgedBitcoinSwap.runtime.hex"),
        })
    }
}

/// The code that a node runs in an account's place, to tell whether a token takes a fee.
#[doc(hidden)]
pub fn probe_code() -> Bytes {
    Bytes::from_static(artefact!("../contracts/TransferProbe.runtime.hex"))
}

/// The code that deploys the contract for all other deals.
#[doc(hidden)]
pub fn deals_creation_code() -> Bytes {
    Code::Deals.creation()
}

/// The code that deploys the contract for swaps against Bitcoin.
#[doc(hidden)]
pub fn bitcoin_creation_code() -> Bytes {
    Code::BitcoinSwap.creation()
}

/// The code that deploys the swap contract.
pub fn creation_code() -> Bytes {
    Code::Swap.creation()
}

/// The Keccak-256 hash of the swap contract's deployed code.
pub fn code_hash() -> B256 {
    Code::Swap.hash()
}
