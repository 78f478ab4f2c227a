//! What one search is about, and what it finds.

use std::collections::BTreeSet;

use earnest_core::{Decimal, Party, Rules, Set, Standing, StepName};

use super::budget::Gap;
use crate::{Guarantee, Landing, Rehearsal};

/// What one search is about.
#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    /// The deal, in which every bidder has a bid.
    pub(crate) deal: &'a Rehearsal,
    /// The only compliant party, or `None` if all comply.
    pub(crate) victim: Option<Party>,
    /// Whether the victim must be hedged for every choice of premiums.
    pub(crate) all_amounts: bool,
    /// Whether to search only one of the books that differ in nothing but the rivals' names.
    pub(crate) renames_rivals: bool,
    /// Whether rivals bid every amount up to the ceiling, if there is one, and not only a few that stand for all.
    pub(crate) tries_every_bid: bool,
}

/// Up to this many bidders, every book is searched.
const ALL_BOOKS_UP_TO: usize = 4;

impl<'a> Question<'a> {
    pub(crate) fn new(deal: &'a Rehearsal, victim: Option<Party>) -> Self {
        let renames_rivals = deal.rules.deal().parties.len() - 1 > ALL_BOOKS_UP_TO;
        Self { deal, victim, all_amounts: false, renames_rivals, tries_every_bid: false }
    }

    pub(crate) fn rules(&self) -> &'a Rules {
        &self.deal.rules
    }

    pub(crate) fn parties(&self) -> usize {
        self.rules().deal().parties.len()
    }

    pub(crate) fn compliant(&self) -> Set {
        self.victim.map_or(Set::below(self.parties()), |party| Set::default().with(party))
    }

    pub(crate) fn coalition(&self) -> Set {
        Set(Set::below(self.parties()).0 & !self.compliant().0)
    }

    /// The number that stands for a sender who is no party. It acts with the coalition.
    pub(crate) fn outsider(&self) -> Party {
        self.parties()
    }
}

/// What one search found.
#[derive(Default)]
pub(crate) struct Answer {
    /// The states reached, counted once for each step.
    pub(crate) states: u128,
    /// Every way in which the victim can fare.
    pub(crate) standings: BTreeSet<Standing>,
    /// Whether the victim's part of the deal can go through.
    pub(crate) completes: bool,
    /// Whether the victim keeps to the timetable as long as the others do, and the deal then goes through.
    pub(crate) keeps_timetable: bool,
    /// The steps whose premiums the victim can win.
    pub(crate) forfeits: BTreeSet<StepName>,
    /// The guarantees that some final state breaks.
    pub(crate) broken: BTreeSet<Guarantee>,
    /// Plays to try on the real contracts: a shortest for each broken guarantee, and more if there is a doubt.
    pub(crate) plays: Vec<Vec<Landing>>,
    /// A condition of the method that the rules do not meet. Nothing can then be called verified.
    pub(crate) doubt: Option<Gap>,
    /// Other premiums with which the victim may not be hedged.
    pub(crate) suspect_premiums: Vec<Vec<Decimal>>,
}
