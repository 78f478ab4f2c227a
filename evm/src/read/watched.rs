//! One of a deal's contracts, in whichever deployment holds it.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_primitives::{Address, B256};
use earnest_core::{Action, Amount, Call, ContractId, DealId, Proof, Signers, Stamp};
use earnest_link::{Contract, Event};

use crate::contract::Code;
use crate::part::calls;
use crate::read::logs::Move;
use crate::read::memory::Filing;
use crate::read::trail::Logged;
use crate::{Error, Leg, Part, support};

pub(crate) type Watched = BTreeMap<(DealId, ContractId), WatchedContract>;

#[derive(Clone)]
pub(crate) enum Held {
    Swap(Arc<Leg>),
    Deals(Arc<Part>),
}

#[derive(Clone)]
pub(crate) struct WatchedContract {
    pub(crate) contract: Contract,
    pub(crate) held: Held,
    pub(crate) filing: Filing,
    /// The deployment that holds it.
    pub(crate) address: Address,
}

impl WatchedContract {
    /// A part's Merkle tree can take a while to build, so this is worth keeping. `swap` is the swap contract.
    pub(crate) fn of(contract: &Contract, swap: Address) -> Result<Self, Error> {
        let (agreement, id) = (&contract.agreement, contract.id);
        let (filing, address, held) = if support::is_two_party(&agreement.rules) {
            let (leg, named) = (Leg::of(agreement, id)?, support::bitcoin_contract(agreement, id)?);
            (Filing { id: leg.id(), end_ms: leg.end_ms() }, named.unwrap_or(swap), Held::Swap(leg.into()))
        } else {
            let part = Part::of(agreement, id)?;
            (Filing { id: part.id, end_ms: part.end_ms }, part.layout.address, Held::Deals(part.into()))
        };
        Ok(Self { contract: contract.clone(), held, filing, address })
    }

    pub(crate) fn id(&self) -> B256 {
        self.filing.id
    }

    pub(crate) fn deal(&self) -> DealId {
        self.contract.agreement.id()
    }

    pub(crate) fn key(&self) -> (DealId, ContractId) {
        (self.deal(), self.contract.id)
    }

    pub(crate) fn code(&self) -> Code {
        match &self.held {
            Held::Swap(leg) => leg.code(),
            Held::Deals(_) => Code::Deals,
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
                calls::decode(&part.layout.transfers, *call, proof)
                    .map(|(call, proof)| (*caller, call, proof))
            }
            _ => None,
        }
    }

    /// The events of its confirmed calls, but for the first so many.
    pub(crate) fn events(&self, confirmed: &[Logged], skipped: usize) -> Vec<Event> {
        let event = |(sequence, logged): (u32, &Logged)| {
            let (sender, call, proof) = self.read(&logged.action)?;
            let stamp = Stamp { height: logged.block.height, time_ms: logged.time_ms? };
            let (deal, contract) = self.key();
            Some(Event {
                deal,
                contract,
                sequence,
                stamp,
                sender: sender.to_vec(),
                call,
                proof,
                rejection: None,
                mined_ms: None,
            })
        };
        (0..).zip(confirmed).skip(skipped).map_while(event).collect()
    }
}
