//! What can be wrong in a deal's books.

use serde::{Deserialize, Serialize};

use crate::{ContractId, Party, protocols::auction::SELLER};

/// Something wrong in a deal's books that no one party's standing shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Fault {
    /// A contract paid out more or less than it took in.
    Unbalanced {
        /// Its place among the deal's contracts.
        contract: ContractId,
    },
    /// A contract holds money that no `Settle` will ever pay out.
    Stuck {
        /// Its place among the deal's contracts.
        contract: ContractId,
    },
    /// Every transfer is said to be redeemed, and a party's assets did not change as the terms say.
    OffTerms {
        /// Its place among the deal's parties.
        party: Party,
    },
    /// An auction was bid on, and the lot did not go to the highest bid at its price.
    Unfair,
    /// A sealed bid was opened, and a rival committed afterwards.
    Exposed {
        /// The place among the deal's parties of the bidder that opened.
        party: Party,
    },
}

impl Fault {
    /// Whether it breaks a guarantee. Some are ruled out only as long as one party complies.
    pub fn is_binding(self, complies: impl Fn(Party) -> bool) -> bool {
        match self {
            Self::Unfair => complies(SELLER),
            Self::Exposed { party } => complies(party),
            Self::Unbalanced { .. } | Self::Stuck { .. } | Self::OffTerms { .. } => true,
        }
    }
}
