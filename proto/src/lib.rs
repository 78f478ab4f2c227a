//! Earnest's gRPC services, generated from the .proto files beside this crate, and the conversions
//! between their messages and the core's types.

mod call;
mod error;
mod generated;
mod kinds;
mod terms;
mod transaction;

pub use call::{decode_call, encode_call};
pub use error::{WireError, fixed};
use generated::phase_name;
pub use generated::{agent, coordinator, deal, ledger, peer};
pub use terms::{decode_deal, draft_hash, encode_deal, open_terms, seal_terms};
pub use transaction::{ContractAddress, TransactionId};

/// The largest gRPC message that any of the services takes or sends.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The descriptors of every service, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
