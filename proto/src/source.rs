//! How a deal of any kind travels in a proposal.

use prost::Message;

use crate::{
    WireError,
    agent::v1::{DealFile, propose_request::Source},
    deal::v1::AnyDeal,
};

/// The name of a file whose content is an encoded `AnyDeal`.
const ANY_DEAL: &str = "earnest.deal.v1.AnyDeal";

/// A kind that `Deal` can hold goes as that, which every release takes.
impl From<AnyDeal> for Source {
    fn from(any: AnyDeal) -> Self {
        match any {
            AnyDeal { deal: Some(deal), kind: None } => Self::Deal(deal),
            _ => Self::File(DealFile {
                name: ANY_DEAL.into(),
                content: any.encode_to_vec(),
                ..DealFile::default()
            }),
        }
    }
}

impl DealFile {
    /// The deal that it holds as a message, or `None` if it is a deal file to be parsed.
    pub fn any_deal(&self) -> Option<Result<AnyDeal, WireError>> {
        (self.name == ANY_DEAL).then(|| {
            if self.unhedged || !self.scheme.is_empty() || self.delta_ms > 0 {
                return Err(WireError::Malformed("proposal: an AnyDeal takes no overrides"));
            }
            AnyDeal::decode(&self.content[..]).map_err(|_| WireError::Malformed("deal"))
        })
    }
}
