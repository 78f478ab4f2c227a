//! One call of a saved play.

use earnest_core::{Action, Amount, Call, ContractId, Party, Step};
use serde::{Deserialize, Serialize};

/// One accepted call. Parties and contracts go by their place in the deal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Landing {
    pub(crate) step: Step,
    pub(crate) contract: ContractId,
    pub(crate) sender: Party,
    pub(crate) action: Action,
    #[serde(with = "base_units")]
    amount: Amount,
    signers: Vec<Party>,
}

mod base_units {
    use earnest_core::{Amount, Decimal};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(amount: &Amount, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(amount)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Amount, D::Error> {
        let number = Decimal::deserialize(deserializer)?;
        number.to_amount(0).map_err(|error| D::Error::custom(format!("the amount {number} {error}")))
    }
}

impl Landing {
    pub(crate) fn new(step: Step, contract: ContractId, sender: Party, call: &Call) -> Self {
        let (action, amount, signers) = (call.action, call.amount, call.signers.iter().collect());
        Self { step, contract, sender, action, amount, signers }
    }

    pub(crate) fn call(&self) -> Call {
        Call { action: self.action, amount: self.amount, signers: self.signers.iter().copied().collect() }
    }
}
