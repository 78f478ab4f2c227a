//! Which calls the contracts accept, in which states and steps.

use std::collections::BTreeMap;

use earnest_core::{Action, ContractId, Fact, Party, Step};

use super::learn::{Case, Span};
use crate::search::{
    Gap,
    budget::Meter,
    diagram::{States, Store, Var},
    layout::{Layout, Offer, TAKEN, Unforeseen, Value},
};

/// For one call: each value that it can leave, in a span of steps, and the states in which it does.
pub(super) type Table = BTreeMap<(usize, Span), States>;

/// The contracts' side of the rules.
#[derive(Default)]
pub(super) struct Acceptance {
    /// For each variable, a table for each of its offers.
    pub(super) tables: Vec<Vec<Table>>,
    /// What the contracts accept that a search has no move for.
    pub(super) doubt: Option<Gap>,
}

/// What a contract makes of a call in each step, up to one after the last.
struct Verdicts {
    facts: Vec<(Fact, Span)>,
    /// The [`Value::place`] that it takes.
    place: usize,
    /// Whether a call that anyone may send is taken from one sender and not from another.
    is_partial: bool,
}

fn accept(
    case: &Case<'_>,
    contract: ContractId,
    step: Step,
    sender: Option<Party>,
    offer: &Offer,
) -> Option<Fact> {
    let sender = sender.filter(|&sender| sender != case.layout.question.outsider());
    case.layout.rules.accept(contract, &case.states[contract], step, sender, &offer.call).ok()
}

fn verdicts(case: &Case<'_>, contract: ContractId, offer: &Offer) -> Verdicts {
    let question = case.layout.question;
    let other_senders = [question.compliant(), question.coalition()].map(|parties| parties.iter().next());
    let mut verdicts = Verdicts { facts: Vec::new(), place: 0, is_partial: false };
    for step in 1..=case.layout.rules.closing_step() + 1 {
        let fact = accept(case, contract, step, offer.sender, offer);
        let differs = |&sender: &Option<Party>| accept(case, contract, step, sender, offer) != fact;
        verdicts.is_partial |= offer.sender.is_none() && other_senders.iter().any(differs);
        match (fact, verdicts.facts.last_mut()) {
            (Some(fact), Some((known, span))) if *known == fact && span.1 + 1 == step => span.1 = step,
            (Some(fact), _) => verdicts.facts.push((fact, (step, step))),
            (None, _) => {}
        }
    }
    if !verdicts.facts.is_empty() {
        verdicts.place = case.place_of(contract, &offer.call);
    }
    verdicts
}

/// Finds the ill-formed calls that a contract accepts in some state and step.
pub(super) fn try_suspects(
    layout: &Layout<'_>,
    meter: &Meter<'_>,
    unforeseen: &mut Unforeseen,
) -> Result<(), Gap> {
    let mut case = Case::new(layout);
    for (var, contract, variable) in layout.slots() {
        let suspects: Vec<&Offer> =
            variable.suspects.iter().filter(|s| !variable.offers.contains(s)).collect();
        let accepted = |case: &Case<'_>| {
            let steps = || 1..=layout.rules.closing_step() + 1;
            let gets_in = |suspect: &Offer| {
                steps().any(|s| accept(case, contract, s, suspect.sender, suspect).is_some())
            };
            suspects.iter().copied().filter(|suspect| gets_in(suspect)).collect::<Vec<&Offer>>()
        };
        case.tabulate(meter, &accepted, &mut |_, offers| {
            unforeseen.offers.extend(offers.into_iter().map(|offer| (var, offer.clone())));
        })?;
    }
    Ok(())
}

impl Acceptance {
    pub(super) fn learn(
        layout: &Layout<'_>,
        store: &mut Store<'_>,
        unforeseen: &mut Unforeseen,
    ) -> Result<Self, Gap> {
        let mut acceptance = Self { tables: vec![Vec::new(); layout.variables.len()], doubt: None };
        let mut case = Case::new(layout);
        for (var, contract, variable) in layout.slots() {
            let listed = layout.rules.actions(contract);
            for offer in &variable.offers {
                let mut table = Table::new();
                case.tabulate(
                    store.meter,
                    &|case| verdicts(case, contract, offer),
                    &mut |case, verdicts| {
                        acceptance.doubt = acceptance
                            .doubt
                            .take()
                            .or_else(|| doubt(case, contract, var, &listed, &verdicts));
                        for (fact, span) in verdicts.facts {
                            let value = Value { fact, sender: offer.sender, place: verdicts.place };
                            let Some(index) = variable.values.iter().position(|known| *known == value) else {
                                unforeseen.values.insert((var, value));
                                continue;
                            };
                            let states = store.cube(case.cube().into_iter());
                            store.add(table.entry((TAKEN + index, span)).or_default(), states);
                        }
                    },
                )?;
                acceptance.tables[var].push(table);
            }
        }
        Ok(acceptance)
    }
}

fn doubt(
    case: &Case<'_>,
    contract: ContractId,
    var: Var,
    listed: &[Action],
    verdicts: &Verdicts,
) -> Option<Gap> {
    let rules = case.layout.rules;
    // After the last deadline a hard contract takes nothing, and a soft one takes the same in every step.
    let after = rules.last_step() + 1;
    let is_steady = |span: &Span| rules.is_soft(contract) && span.0 <= after && span.1 > rules.closing_step();
    let is_late = verdicts.facts.iter().any(|(_, span)| span.1 >= after && !is_steady(span));
    if verdicts.is_partial {
        Some(Gap::Untracked)
    } else if verdicts.facts.is_empty() {
        None
    } else if !listed.contains(&case.layout.variables[var].action) {
        Some(Gap::Unlisted(rules.contract_name(contract)))
    } else if case.may_be_taken(var) {
        Some(Gap::TakesTwice(rules.contract_name(contract)))
    } else {
        is_late.then(|| Gap::NeverCloses(rules.contract_name(contract)))
    }
}
