//! Messages that cannot be read.

/// Why a message stands for no value of the core.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
