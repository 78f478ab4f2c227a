//! One party's share of the proof that the deal goes through when all comply.
//!
//! The slowest compliant play is a timetable: each call, the step by which it lands, and who sends it. If
//! each party keeps its own entries of a step whenever all earlier entries have been kept, then by induction
//! all are kept. A play in which all comply is one of the plays in each party's search, so that search can tell.

use earnest_core::{Action, Party};

use crate::{
    search::{
        diagram::{ALL, NONE, States},
        explore::Reached,
        layout::{ABSENT, DUE},
        tables::Model,
    },
    views::slowest_play,
};

/// The final states in which the whole timetable has been kept, or `None` if the party may miss an entry.
pub(super) fn kept(model: &mut Model<'_>, reached: &Reached, party: Party) -> Option<States> {
    let (layout, store) = (&model.layout, &mut model.store);
    let mut timetable = slowest_play(layout.question.deal);
    // Which key an auction needs depends on the order of the bids. The seller's search covers every order.
    let is_auction = layout.rules.deal().bidding().is_some();
    timetable.retain(|entry| !is_auction || !matches!(entry.action, Action::Reveal { .. }));
    let mut on_time = ALL;
    for ((rules, &within), step) in model.steps.iter().zip(&reached.within).zip(1..) {
        let before = on_time;
        for entry in timetable.iter().filter(|entry| entry.step == step) {
            let Some(var) = layout.find(Some(entry.contract), entry.action) else { continue };
            if entry.sender == party {
                // A call that is wanted and acceptable all through a step lands in it.
                let owed = rules.owed.iter().find(|owed| owed.0 == var).map_or(NONE, |owed| owed.1);
                let absent = store.having(var, ABSENT | DUE);
                let missing = store.and(before, absent);
                let neglected = store.minus(missing, owed);
                if store.overlaps(within, neglected) {
                    return None;
                }
            }
            let taken = store.having(var, !(ABSENT | DUE));
            on_time = store.and(on_time, taken);
        }
    }
    Some(store.and(on_time, reached.last)).filter(|&states| states != NONE)
}
