//! A call to a leg, before any gas or nonce is chosen.

use alloy_primitives::Address;
use earnest_core::{Action, Agreement, Call, ContractId, Proof};

use crate::rpc::delivery::Cutoff;
use crate::{Error, Leg, Message, support};

pub(crate) struct Intent {
    pub(crate) leg: Leg,
    pub(crate) action: Action,
    pub(crate) message: Message,
    /// The last block time at which it is accepted.
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) cutoff: Option<Cutoff>,
}

impl Intent {
    pub(crate) fn of(
        swap: Address,
        agreement: &Agreement,
        contract: ContractId,
        call: &Call,
        proof: &Proof,
    ) -> Result<Self, Error> {
        let leg = Leg::of(agreement, contract)?;
        let message =
            leg.message(support::bitcoin_contract(agreement, contract)?.unwrap_or(swap), call, proof)?;
        let deadline = agreement.rules.demand(contract, call.action, &call.signers)?.deadline;
        let deadline_ms = (call.action != Action::Settle).then(|| agreement.clock().end_of(deadline));
        Ok(Self { leg, action: call.action, message, deadline_ms, cutoff: None })
    }

    /// The round whose secret this gives out, if `account` made that secret. Anyone else can have it only
    /// because it is public.
    pub(crate) fn own_secret(&self, account: Address) -> Option<u8> {
        let Action::Reveal { key } = self.action else { return None };
        u8::try_from(key).ok().filter(|round| self.leg.leader(*round) == account)
    }

    /// Holds the call back unless `margin_ms` is left before its deadline.
    pub(crate) fn with_margin(self, margin_ms: u64) -> Self {
        let cutoff = self.deadline_ms.map(|deadline_ms| Cutoff {
            first_ms: deadline_ms.saturating_sub(margin_ms),
            last_ms: deadline_ms,
        });
        Self { cutoff, ..self }
    }
}
