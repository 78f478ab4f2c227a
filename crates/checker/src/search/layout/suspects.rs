//! Ill-formed calls: wrong actions, senders, amounts and lists of signers.
//!
//! Sound rules refuse them all. Whichever they accept is searched like any other call of the coalition.

use earnest_core::{Action, Amount, Call, ContractId, Party, Rejection, Rules, Signers};

use super::{calls::first_signer, variable::Offer};
use crate::search::Question;

/// The actions of every protocol, up to just past the end of each range.
fn every_action(question: Question<'_>) -> Vec<Action> {
    let rules = question.rules();
    let mut actions = vec![Action::Deposit];
    for key in 0..=rules.key_owners().len() + 1 {
        actions.extend([Action::Reveal { key }, Action::Lock { level: key }, Action::Timeout { level: key }]);
        actions.extend((0..=rules.legs().len()).map(|transfer| Action::RedemptionPremium { transfer, key }));
    }
    for transfer in 0..=rules.legs().len() {
        actions.extend([Action::Transfer { transfer }, Action::EscrowPremium { transfer }]);
    }
    for party in 0..=question.parties() {
        actions.extend([Action::Vote { voter: party }, Action::Bid { bidder: party }]);
        actions.extend([
            Action::OpeningPremium { bidder: party },
            Action::Commit { bidder: party },
            Action::Open { bidder: party },
        ]);
        for level in 0..=rules.deal().outline().premium_rounds.unwrap_or(1) + 1 {
            actions.extend([
                Action::LevelPremium { level, payer: party },
                Action::LevelVote { level, voter: party },
            ]);
        }
    }
    actions
}

/// Actions that a contract knows of although it does not list them.
pub(super) fn unlisted_actions(question: Question<'_>, contract: ContractId) -> Vec<Action> {
    let (rules, mut actions) = (question.rules(), every_action(question));
    let listed = rules.actions(contract);
    let is_known = |action| rules.demand(contract, action, &Signers::none()) != Err(Rejection::NoSuchAction);
    actions.retain(|&action| is_known(action) && !listed.contains(&action));
    actions
}

/// Nothing, one base unit, one too few, one too many and double. Only a ceiling makes a bid too high.
fn wrong_amounts(rules: &Rules, action: Action, due: Amount) -> Vec<Amount> {
    let ceiling = || rules.deal().bidding().and_then(|bidding| bidding.ceiling).unwrap_or(Amount::MAX);
    let (one, most) = (Amount::from(1), if action.shows_bid() { ceiling() } else { due });
    let amounts =
        [Some(Amount::ZERO), Some(one), due.checked_sub(one), most.checked_add(one), most.checked_mul(2)];
    amounts.into_iter().flatten().filter(|amount| !(due..=most).contains(amount)).collect()
}

/// A deadline goes by the number of signers, so each kind of wrong list comes in every length, up to one
/// more than there are parties. `last` is the party that a premium path should end with.
fn wrong_lists(question: Question<'_>, first: Option<Party>, last: Option<Party>) -> Vec<Signers> {
    let (parties, coalition) = (question.parties(), question.coalition());
    let mut lists = vec![Signers::none()];
    lists.extend(coalition.iter().map(Signers::only));
    let Some(first) = first else { return lists };
    let mut members: Vec<Party> = coalition.iter().collect();
    members.sort_by_key(|&member| member == first);
    let round = || members.iter().copied().cycle();
    for more in 0..=parties {
        let after_first = |rest: &mut dyn Iterator<Item = Party>| -> Signers {
            [first].into_iter().chain(rest.take(more)).collect()
        };
        lists.push(after_first(&mut round()));
        lists.push(after_first(&mut round().take(1).cycle()));
        lists.push(after_first(&mut members.last().copied().into_iter().chain(round())));
        lists.push(after_first(&mut (parties..)));
        lists.push(round().take(more + 1).collect());
    }
    if let Some(last) = last.filter(|&last| coalition.contains(last)) {
        lists.extend(lists.iter().map(|list| list.then(last)).collect::<Vec<_>>());
    }
    lists
}

/// What the coalition could send in place of the well-formed calls of one action.
pub(super) fn suspects(
    question: Question<'_>,
    contract: ContractId,
    action: Action,
    sound: &[Offer],
) -> Vec<Offer> {
    let (rules, coalition) = (question.rules(), question.coalition());
    let demand = |signers: &Signers| rules.demand(contract, action, signers).ok();
    let is_coalitions = |offer: &&Offer| offer.sender.is_none_or(|sender| coalition.contains(sender));
    let mut suspects = Vec::new();
    let mut add = |sender, amount, signers: &Signers| {
        suspects.push(Offer { sender, call: Call { action, amount, signers: signers.clone() } });
    };
    for offer in sound {
        let signers = &offer.call.signers;
        let due = demand(signers).map_or(offer.call.amount, |demand| demand.amount);
        let strangers = coalition.with(question.outsider()).iter().map(Some);
        let strangers = strangers.filter(|&sender| offer.sender.is_some() && sender != offer.sender);
        for sender in strangers {
            add(sender, due, signers);
            add(sender, Amount::ZERO, signers);
        }
        for amount in wrong_amounts(rules, action, due).into_iter().filter(|_| is_coalitions(&offer)) {
            add(offer.sender, amount, signers);
        }
    }
    if let Some(model) = sound.iter().find(is_coalitions) {
        for signers in wrong_lists(question, first_signer(rules, action), model.sender) {
            add(model.sender, demand(&signers).map_or(model.call.amount, |demand| demand.amount), &signers);
        }
    }
    suspects.sort_unstable();
    suspects.dedup();
    suspects.retain(|suspect| !sound.contains(suspect));
    suspects
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generate::samples;

    #[test]
    fn what_any_contract_takes_is_tried_in_all_the_others() {
        for deal in samples() {
            let tried = every_action(Question::new(&deal, Some(0)));
            for action in (0..deal.rules.sites().len()).flat_map(|contract| deal.rules.actions(contract)) {
                assert!(tried.contains(&action), "{action:?}");
            }
        }
    }
}
