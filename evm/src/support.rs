//! Which deals the contracts can hold, and what their terms must say.

use earnest_core::{Kind, Rules, Terms, secp};
use earnest_link::ChainError;

use crate::part::{layout::Layout, paths};
use crate::{Error, Settings, leg};

/// Whether a deal is the swap contract's. The deals contract has all others.
pub(crate) fn is_two_party(rules: &Rules) -> bool {
    matches!(rules.deal().kind, Kind::TwoParty(_))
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
    if is_two_party(rules) {
        return Ok(Vec::new());
    }
    let contract = settings.deals_contract.ok_or(Error::BadConfig(
        "only two-party swaps run there until its table has `deals_contract`; `earnest evm deploy --contract ADDRESS` makes one",
    ))?;
    Ok(vec![secp::ANNEX.to_vec(), [&settings.identity()[..], contract.as_slice()].concat()])
}

/// Refuses terms that this deployment cannot hold. `chain` is its place in the deal.
pub(crate) fn check_terms(settings: &Settings, terms: &Terms, chain: usize) -> Result<(), ChainError> {
    annexes(settings, &terms.rules)?;
    let deal = terms.rules.deal();
    for (party, name) in deal.parties.iter().enumerate() {
        leg::address(terms.account(chain, party), name)?;
    }
    if is_two_party(&terms.rules) {
        let mut here = deal.assets.iter().filter(|asset| asset.chain == chain);
        return Ok(here.try_for_each(|asset| leg::token(deal, asset).map(drop))?);
    }
    let here = terms.rules.sites().iter().enumerate().filter(|(_, site)| site.chain == chain);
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
