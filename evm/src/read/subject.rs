//! One of a deal's contracts, in whichever deployment holds it.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use earnest_core::{Action, Amount, Call, DealId, Proof, Signers};
use earnest_link::Contract;

use crate::contract::Code;
use crate::part::calls;
use crate::read::logs::{Logs, Move};
use crate::read::memory::Filing;
use crate::{Error, Leg, Part, support};

#[derive(Clone)]
pub(crate) enum Held {
    Swap(Box<Leg>),
    Deals(Arc<Part>),
}

#[derive(Clone)]
pub(crate) struct Subject {
    pub(crate) contract: Contract,
    pub(crate) held: Held,
    pub(crate) filing: Filing,
    /// Where a leg is, if it is not in the swap contract.
    bitcoin_contract: Option<Address>,
}

impl Subject {
    /// A part's Merkle tree can take a while to build, so this is worth keeping.
    pub(crate) fn of(contract: &Contract) -> Result<Self, Error> {
        let (held, filing) = if support::is_two_party(&contract.agreement.rules) {
            let leg = Leg::of(&contract.agreement, contract.id)?;
            let filing = Filing::of(&leg);
            (Held::Swap(leg.into()), filing)
        } else {
            let part = Part::of(&contract.agreement, contract.id)?;
            let filing = Filing { id: part.id, end_ms: part.end_ms };
            (Held::Deals(part.into()), filing)
        };
        let bitcoin_contract = support::bitcoin_contract(&contract.agreement, contract.id)?;
        Ok(Self { contract: contract.clone(), held, filing, bitcoin_contract })
    }

    pub(crate) fn id(&self) -> B256 {
        self.filing.id
    }

    pub(crate) fn deal(&self) -> DealId {
        self.contract.agreement.id()
    }

    /// Its logs, given those of the swap contract.
    pub(crate) fn logs(&self, of_swap: &Logs) -> Logs {
        match &self.held {
            Held::Swap(leg) => {
                of_swap.of_other(self.bitcoin_contract.unwrap_or(of_swap.contract), leg.code())
            }
            Held::Deals(part) => of_swap.of_other(part.layout.address, Code::Deals),
        }
    }

    /// Who made a logged move, and what it was. `None` if this contract can have logged no such thing.
    pub(crate) fn read(&self, made: &Move) -> Option<(Address, Call, Proof)> {
        let plain = |sender, action, amount, secret: &[u8]| {
            let proof = Proof { secret: secret.to_vec(), signatures: Vec::new() };
            Some((sender, Call { action, amount, signers: Signers::none() }, proof))
        };
        match (&self.held, made) {
            (Held::Swap(leg), &Move::Lock { level }) => {
                let amount = Amount::new(*leg.amounts.get(usize::from(level))?)?;
                plain(leg.owner(level), Action::Lock { level: level.into() }, amount, &[])
            }
            (Held::Swap(_), &Move::Reveal { round, secret, caller }) => {
                plain(caller, Action::Reveal { key: round.into() }, Amount::ZERO, &secret[..])
            }
            (Held::Swap(_), &Move::Settle { caller }) => plain(caller, Action::Settle, Amount::ZERO, &[]),
            (Held::Deals(part), Move::Act { caller, call, proof }) => {
                calls::decode(&part.layout, *call, proof).map(|(call, proof)| (*caller, call, proof))
            }
            _ => None,
        }
    }
}
