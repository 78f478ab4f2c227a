//! Which deals the contracts can hold, and what their terms must say.

use alloy_primitives::Address;
use earnest_core::{ContractId, Kind, Rules, Terms, secp};
use earnest_link::ChainError;

use crate::part::{layout::Layout, paths};
use crate::{Error, Settings, leg};

/// Whether a deal's contracts here are [`crate::Leg`]s. The deals contract has all others.
pub(crate) fn is_two_party(rules: &Rules) -> bool {
    matches!(rules.deal().kind, Kind::TwoParty(_) | Kind::SoftSwap(_))
}

/// The contract that a swap against Bitcoin names for one of its legs, or `None` in any other deal.
pub(crate) fn bitcoin_contract(terms: &Terms, contract: ContractId) -> Result<Option<Address>, Error> {
    let Some(site) =
        terms.rules.sites().get(contract).filter(|_| !terms.rules.deal().soft_chains().is_empty())
    else {
        return Ok(None);
    };
    let named =
        terms.annexes().iter().find_map(|annex| annex.id.strip_prefix(&terms.chains[site.chain].id[..]));
    leg::address(named.unwrap_or_default(), "the contract for swaps against Bitcoin").map(Some)
}

/// Refuses a deal that no contract can hold.
pub fn check_supported(rules: &Rules) -> Result<(), Error> {
    if is_two_party(rules) {
        return leg::check_two_party(rules);
    }
    Layout::check_kind(rules)?;
    paths::premium_paths(rules).map(drop)
}

/// The annexes that a deal needs: the keys that the EVM can check, and where the deals contract is.
pub(crate) fn annexes(settings: &Settings, rules: &Rules) -> Result<Vec<Vec<u8>>, Error> {
    check_supported(rules)?;
    let annex = |contract: Address| [&settings.identity()[..], contract.as_slice()].concat();
    if !rules.deal().soft_chains().is_empty() {
        let contract = settings.bitcoin_contract.ok_or(Error::BadConfig(
            "a swap against Bitcoin needs `bitcoin_contract` in the chain's table; `earnest evm deploy --for-bitcoin` makes one",
        ))?;
        return Ok(vec![annex(contract)]);
    } else if is_two_party(rules) {
        return Ok(Vec::new());
    }
    let contract = settings.deals_contract.ok_or(Error::BadConfig(
        "only two-party swaps run there until its table has `deals_contract`; `earnest evm deploy --contract ADDRESS` makes one",
    ))?;
    Ok(vec![secp::ANNEX.to_vec(), annex(contract)])
}

/// Refuses terms that this deployment cannot hold. `chain` is its place in the deal.
pub(crate) fn check_terms(settings: &Settings, terms: &Terms, chain: usize) -> Result<(), ChainError> {
    annexes(settings, &terms.rules)?;
    let deal = terms.rules.deal();
    for (party, name) in deal.parties.iter().enumerate() {
        leg::address(terms.account(chain, party), name)?;
    }
    let here = terms.rules.sites().iter().enumerate().filter(|(_, site)| site.chain == chain);
    if is_two_party(&terms.rules) {
        for (contract, _) in here {
            if terms.rules.is_soft(contract) {
                return Err(ChainError::Refused("they give soft deadlines to an EVM chain".into()));
            }
            if let Some((named, own)) = bitcoin_contract(terms, contract)?.zip(settings.bitcoin_contract)
                && named != own
            {
                return Err(ChainError::Refused(format!(
                    "they name the contract {named}, and this agent's `bitcoin_contract` is {own}"
                )));
            }
        }
        let mut here = deal.assets.iter().filter(|asset| asset.chain == chain);
        return Ok(here.try_for_each(|asset| leg::token(deal, asset).map(drop))?);
    }
    for (contract, _) in here {
        let named = Layout::of(terms, contract)?.address;
        if let Some(own) = settings.deals_contract.filter(|&own| own != named) {
            return Err(ChainError::Refused(format!(
                "they name the deals contract {named}, and this agent's `deals_contract` is {own}"
            )));
        }
    }
    Ok(())
}
