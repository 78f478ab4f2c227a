//! Earnest's gRPC services, generated from the .proto files beside this crate, and the conversions
//! between their messages and the core's types.

mod call;
mod terms;
mod transaction;

pub use call::{decode_call, encode_call};
pub use terms::{decode_deal, draft_hash, encode_deal, open_terms, seal_terms};
pub use transaction::{ContractAddress, TransactionId};

/// The largest gRPC message that any of the services takes or sends.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The descriptors of every service, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

macro_rules! packages {
    ($($name:ident),*) => {$(
        #[doc = concat!("The package `earnest.", stringify!($name), "`.")]
        pub mod $name {
            /// Version 1.
            #[allow(missing_docs, clippy::all, reason = "generated")]
            pub mod v1 {
                include!(concat!(env!("OUT_DIR"), "/earnest.", stringify!($name), ".v1.rs"));
            }
        }
    )*};
}

packages!(agent, coordinator, deal, ledger, peer);

/// Why a message stands for no value of the core.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// A field is missing or has the wrong form.
    #[error("malformed {0}")]
    Malformed(&'static str),
    /// The deal breaks a rule.
    #[error(transparent)]
    Deal(#[from] earnest_core::DealError),
    /// The terms do not fit the deal.
    #[error(transparent)]
    Terms(#[from] earnest_core::TermsError),
}

/// Bytes that must have an exact length.
pub fn fixed<const N: usize>(bytes: &[u8], what: &'static str) -> Result<[u8; N], WireError> {
    bytes.try_into().map_err(|_| WireError::Malformed(what))
}

impl agent::v1::Phase {
    /// The phase as the command line prints it, such as `active`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("PHASE_").to_lowercase()
    }

    /// Whether nothing more will happen.
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Offered | Self::Signed | Self::Active)
    }
}

fn phase_name<S: serde::Serializer>(phase: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&agent::v1::Phase::try_from(*phase).unwrap_or_default().word())
}
