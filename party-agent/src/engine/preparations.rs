//! What the parties settle at signing, on a chain whose locks must be built beforehand.
//!
//! Each contract's recipient hands its sender something without which the sender cannot lock. The agent stores that,
//! and what its own chain's client wants kept, with the deal. It understands neither.

use std::collections::BTreeSet;

use earnest_core::ContractId;
use earnest_link::{Contract, Preparation};
use earnest_proto::peer::v1::Handover;

use super::{
    chains::{ChainIndex, Chains},
    live_deal::LiveDeal,
};
use crate::refusal::Refusal;

fn is_sender(deal: &LiveDeal, contract: ContractId) -> bool {
    deal.agreement.rules.legs().iter().any(|leg| leg.contract == contract && leg.from == deal.me)
}

fn is_soft(deal: &LiveDeal, contract: ContractId) -> bool {
    deal.link_of(contract).is_some_and(|link| link.is_soft)
}

/// The contracts in the order in which they are prepared. The agent's own asset comes first, since it needs the
/// larger coins.
pub(crate) fn contracts(deal: &LiveDeal) -> Vec<(ChainIndex, Contract)> {
    let mut contracts: Vec<_> = deal.contracts().collect();
    let own = deal.agreement.rules.legs().iter().filter(|leg| leg.from == deal.me);
    let own: BTreeSet<ContractId> = own.map(|leg| leg.contract).collect();
    contracts.sort_by_key(|(_, contract)| !own.contains(&contract.id));
    contracts
}

fn of_contract(deal: &mut LiveDeal, contract: ContractId) -> &mut Preparation {
    let place = deal.preparations.iter().position(|(own, _)| *own == contract).unwrap_or_else(|| {
        deal.preparations.push((contract, Preparation::default()));
        deal.preparations.len() - 1
    });
    &mut deal.preparations[place].1
}

/// Takes what the agent's own clients have prepared.
pub(crate) fn keep(deal: &mut LiveDeal, prepared: Vec<(ContractId, Preparation)>) {
    for (contract, own) in prepared {
        if !is_soft(deal, contract) {
            continue;
        }
        let is_recipient = !is_sender(deal, contract);
        let stored = of_contract(deal, contract);
        (stored.kept, stored.coins) = (own.kept, own.coins);
        if is_recipient {
            stored.handover = own.handover;
        }
    }
}

/// What goes with the agent's signature.
pub(crate) fn handovers(deal: &LiveDeal) -> Vec<Handover> {
    let own = deal.preparations.iter().filter(|(contract, _)| !is_sender(deal, *contract));
    own.map(|(contract, own)| Handover { contract: *contract as u32, content: own.handover.clone() })
        .collect()
}

/// Takes what came with the other party's signature, unless the agent could not lock with it.
pub(crate) fn take(deal: &mut LiveDeal, chains: &Chains, handovers: &[Handover]) -> Result<(), Refusal> {
    for (chain_index, contract) in contracts(deal) {
        if is_soft(deal, contract.id) && is_sender(deal, contract.id) {
            let given = handovers.iter().find(|handover| handover.contract as usize == contract.id);
            let (content, chain) =
                (given.map_or(&[][..], |handover| &handover.content), &chains[chain_index]);
            let unfit = |why: earnest_link::ChainError| Refusal::Unfit {
                chain: chain.name.clone(),
                why: why.to_string(),
            };
            chain.rules.check_handover(&contract, content).map_err(unfit)?;
            of_contract(deal, contract.id).handover = content.into();
        }
    }
    Ok(())
}
