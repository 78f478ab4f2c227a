//! The well-formed calls of a search.
//!
//! A hashkey or vote is kept as its length and whether the victim signed it. So its signers are written
//! in one order: the first, then members of the coalition by number, then the victim.

use earnest_core::{Action, Amount, Call, ContractId, Party, Pricing, Rules, Signers};

use super::variable::Offer;
use crate::search::{Gap, Question};

/// Up to this many parties, every order of signers is offered as a premium path. Above it, only paths.
const ALL_ORDERS_UP_TO: usize = 5;
/// A deal with more premium paths than this from one leader cannot be searched.
const MOST_PATHS: usize = 4096;

/// The party whose signature must come first on this action, if it is of a kind that is signed.
pub(super) fn first_signer(rules: &Rules, action: Action) -> Option<Party> {
    match action {
        Action::Reveal { key } | Action::RedemptionPremium { key, .. } => {
            rules.key_owners().get(key).copied()
        }
        _ => action.voter(),
    }
}

pub(crate) fn is_path(action: Action) -> bool {
    matches!(action, Action::RedemptionPremium { .. })
}

/// A call as this party sends it.
pub(crate) fn offer_by(rules: &Rules, contract: ContractId, party: Party, call: Call) -> Offer {
    let is_reserved = rules.demand(contract, call.action, &call.signers).is_ok_and(|d| d.sender.is_some());
    Offer { sender: (is_reserved || call.action.funds().is_some()).then_some(party), call }
}

/// Whether the coalition can make `call`, which has the victim's signature, out of one that the victim sent.
pub(crate) fn can_be_made_from(call: &Call, sent: &Call, victim: Party) -> bool {
    let place = |call: &Call| call.signers.iter().position(|signer| signer == victim);
    let (Some(own), Some(signed)) = (place(call), place(sent)) else { return false };
    // The victim is written last on a hashkey or vote, but may have signed it when it was shorter.
    let fits = if is_path(call.action) || own == 0 || signed == 0 { own == signed } else { signed <= own };
    fits && call.action.shares_signatures(sent.action)
        && call.signers.iter().take(signed).eq(sent.signers.iter().take(signed))
}

fn paths_from(question: Question<'_>, start: &Signers) -> Result<Vec<Signers>, Gap> {
    let (legs, parties) = (question.rules().legs(), question.parties());
    let mut paths = vec![start.clone()];
    for next in 0..MOST_PATHS {
        let Some(path) = paths.get(next).cloned() else { return Ok(paths) };
        let last = path.iter().next_back();
        let is_linked = |party| legs.iter().any(|leg| leg.from == party && leg.to == last);
        let unsigned = (0..parties).filter(|&party| !path.set().contains(party));
        let followers = unsigned.filter(|&party| parties <= ALL_ORDERS_UP_TO || is_linked(party));
        paths.extend(followers.map(|party| path.then(party)));
    }
    Err(Gap::TooLarge)
}

fn hashkeys_from(question: Question<'_>, start: &Signers, victim: Party) -> Vec<Signers> {
    let kept = start.iter().enumerate().filter(|&(place, signer)| place == 0 || signer != victim);
    let start: Signers = kept.map(|(_, signer)| signer).collect();
    let longer = |signers: &Signers| {
        question.coalition().iter().find(|&member| !signers.set().contains(member)).map(|m| signers.then(m))
    };
    let mut lists: Vec<Signers> = std::iter::successors(Some(start), longer).collect();
    let signed = lists.iter().filter(|list| !list.set().contains(victim)).map(|list| list.then(victim));
    lists.extend(signed.collect::<Vec<_>>());
    lists
}

/// The lists of signers that can grow out of `start`. Where all comply, their strategies supply the lists.
pub(super) fn lists_from(
    question: Question<'_>,
    action: Action,
    start: &Signers,
) -> Result<Vec<Signers>, Gap> {
    match question.victim {
        None => Ok(Vec::new()),
        Some(_) if is_path(action) => paths_from(question, start),
        Some(victim) => Ok(hashkeys_from(question, start, victim)),
    }
}

/// Bids count only by their order, so a rival's is below the victim's, level with it, or above it.
/// Where the victim is the seller, any three amounts serve. A second price can be the reserve or a rival's
/// bid, so there those two are told apart as well.
fn rival_bids(question: Question<'_>) -> Vec<Amount> {
    let Some(bidding) = question.rules().deal().bidding() else { return Vec::new() };
    if let Some(ceiling) = bidding.ceiling.filter(|_| question.tries_every_bid) {
        let next = |bid: &Amount| bid.checked_add(Amount::from(1)).filter(|&next| next <= ceiling);
        return std::iter::successors(Some(bidding.reserve), next).collect();
    }
    let raised = |bid: Amount| bidding.nearest(bid.checked_add(Amount::from(1)).unwrap_or(bid));
    let own = question.victim.and_then(|victim| question.deal.bid(victim)).unwrap_or(raised(bidding.reserve));
    let price = (bidding.pricing == Pricing::SecondPrice).then(|| raised(bidding.reserve));
    [bidding.reserve, own, raised(own)].into_iter().chain(price).collect()
}

/// The calls with these signers that are just as the contract demands.
pub(super) fn offers(
    question: Question<'_>,
    contract: ContractId,
    action: Action,
    signers: Signers,
) -> Vec<Offer> {
    let Ok(demand) = question.rules().demand(contract, action, &signers) else { return Vec::new() };
    let senders = match demand.sender {
        None if action.funds().is_some() => question.coalition().iter().map(Some).collect(),
        sender => vec![sender],
    };
    let amounts = |sender: Option<Party>| match sender {
        _ if !action.shows_bid() => vec![demand.amount],
        Some(party) if question.compliant().contains(party) => question.deal.bid(party).into_iter().collect(),
        _ => rival_bids(question),
    };
    let offer = |sender, amount| Offer { sender, call: Call { action, amount, signers: signers.clone() } };
    senders
        .into_iter()
        .flat_map(|sender| amounts(sender).into_iter().map(move |a| offer(sender, a)))
        .collect()
}
