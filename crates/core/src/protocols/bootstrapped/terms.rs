//! The levels' amounts and deadlines.

use super::cover::{Cover, Seat, led_by_all, percent_that_shrinks};
use crate::{
    Action, Amount, Bootstrapped, ContractId, Deal, DealError, Decimal, Key, Leg, Party, Site, Step,
    contract::mistake::Flaw,
    contract::protocol::{Exposure, Phase, PlannedPremium, SearchRank, Shape},
    limits,
    money::unit::Unit,
    protocols::digraph::Engine,
};

#[derive(Debug)]
pub(super) struct Stack {
    /// Levels 0 and 1. Contract `c` holds transfer `c`.
    pub(super) base: Engine,
    /// `None` if there is no level above those.
    pub(super) cover: Option<Cover>,
    /// For each level from 1 up that has one above it, the premium on each of its deposits, in quanta.
    pub(super) promised: Vec<Amount>,
    /// For each contract, its chain and the party on each side.
    seats: Vec<(usize, [Party; 2])>,
    pub(super) parties: usize,
    unit: Unit,
    pub(super) flaw: Flaw,
}

/// A party's memory has one place for each key and each level above 1.
fn most_rounds(parties: usize) -> usize {
    limits::PREMIUM_ROUNDS.min(limits::PARTIES + 1 - parties)
}

impl Stack {
    pub(super) fn new(deal: &Deal, swap: &Bootstrapped, unit: &Unit, flaw: Flaw) -> Result<Self, DealError> {
        let (parties, limit) = (deal.parties.len(), most_rounds(deal.parties.len()));
        if swap.rounds == 0 {
            return Err(DealError::Malformed("a swap has one premium round or more"));
        }
        if swap.rounds > limit {
            return Err(DealError::TooMany { what: "premium rounds", count: swap.rounds, limit });
        }
        let rate = swap.rate.filter(|&rate| rate > Decimal::ZERO);
        let rate = rate.or((swap.rounds == 1).then_some(Decimal::ZERO)).ok_or(DealError::NeedsRate)?;
        let upper = if deal.hedged { swap.rounds - 1 } else { 0 };
        let seats = swap.transfers.iter().map(|own| (deal.assets[own.asset].chain, [own.from, own.to]));
        let mut stack = Self {
            base: led_by_all(deal, swap.transfers.clone(), unit, flaw)?
                .after((upper * (parties + 1)) as Step),
            cover: (upper > 0).then(|| Cover::new(deal, unit, flaw)).transpose()?,
            promised: Vec::new(),
            seats: seats.collect(),
            parties,
            unit: unit.clone(),
            flaw,
        };
        stack.add_levels(upper, rate)?;
        unit.check_total(Amount::checked_sum(stack.premiums().iter().map(|line| line.quanta)))?;
        Ok(stack)
    }

    fn add_levels(&mut self, count: usize, rate: Decimal) -> Result<(), DealError> {
        let Some(cover) = &self.cover else { return Ok(()) };
        let multiple = self.all_seats().map(|seat| cover.deposit(seat)).max().unwrap_or_default();
        if multiple.decimal(0).times(rate).is_none_or(|growth| growth >= Decimal::ONE) {
            let percent = rate.times(Decimal::new(100, 0)).ok_or(DealError::PremiumOverflow)?;
            return Err(DealError::DepositsGrow {
                percent,
                percent_that_works: percent_that_shrinks(multiple),
            });
        }
        let mut largest =
            self.all_seats().map(|seat| self.first_level_quanta(seat)).max().unwrap_or_default();
        for level in 1..=count {
            let premium = largest.times_rounded_up(rate).ok_or(DealError::PremiumOverflow)?;
            let above = premium.checked_mul(multiple.units()).filter(|&above| above < largest);
            largest = above.ok_or(DealError::DepositsTooSmall { most: level })?;
            self.promised.push(premium);
        }
        Ok(())
    }

    fn first_level_quanta(&self, seat: Seat) -> Amount {
        match seat.side {
            0 => self.base.escrow_quanta(seat.contract),
            _ => Amount::total(self.base.redemption_quanta(seat.contract)),
        }
    }

    /// The level of the first deposits.
    pub(super) fn top(&self) -> usize {
        self.promised.len() + 1
    }

    /// The levels above 1, in the order in which they are played.
    pub(super) fn upper_levels(&self) -> impl Iterator<Item = usize> + use<> {
        (2..=self.top()).rev()
    }

    pub(super) fn all_seats(&self) -> impl Iterator<Item = Seat> + use<> {
        (0..self.seats.len()).flat_map(Seat::both)
    }

    pub(super) fn seat_of(&self, contract: ContractId, party: Party) -> Option<Seat> {
        Seat::both(contract).into_iter().find(|&seat| self.party_in(seat) == party)
    }

    pub(super) fn party_in(&self, seat: Seat) -> Party {
        self.seats[seat.contract].1[seat.side]
    }

    pub(super) fn chain_of(&self, seat: Seat) -> usize {
        self.seats[seat.contract].0
    }

    /// What one of the cover's amounts comes to at a level above 1. No part of a deposit can overflow, since
    /// the largest is less than the one below it.
    pub(super) fn scaled(&self, level: usize, multiple: Amount) -> Amount {
        self.promised[level - 2].checked_mul(multiple.units()).unwrap_or(Amount::MAX)
    }

    pub(super) fn quanta(&self, level: usize, seat: Seat) -> Amount {
        self.scaled(level, self.cover.as_ref().map_or(Amount::ZERO, |cover| cover.deposit(seat)))
    }

    pub(super) fn coins(&self, seat: Seat, quanta: Amount) -> Amount {
        self.unit.coins(self.chain_of(seat), quanta)
    }

    pub(super) fn deposit_deadline(&self, level: usize) -> Step {
        ((self.top() - level) * (self.parties + 1) + 1) as Step
    }

    /// The deadline of a vote on this level that all have signed.
    pub(super) fn end_of_level(&self, level: usize) -> Step {
        self.deposit_deadline(level) + self.parties as Step
    }

    /// The most that any one party deposits at the top level, in quanta.
    fn largest_first_deposits(&self) -> Amount {
        let mut totals = vec![Amount::ZERO; self.parties];
        for line in self.premiums().into_iter().filter(|line| line.level == Some(self.top())) {
            totals[line.payer] = Amount::total([totals[line.payer], line.quanta]);
        }
        totals.into_iter().max().unwrap_or_default()
    }
}

impl Shape for Stack {
    fn sites(&self) -> Vec<Site> {
        self.base.sites()
    }

    fn key_owners(&self) -> Vec<Party> {
        self.base.key_owners()
    }

    fn legs(&self) -> Vec<Leg> {
        self.base.legs()
    }

    fn last_step(&self) -> Step {
        self.base.last_step()
    }

    fn premiums(&self) -> Vec<PlannedPremium> {
        let line = |level: usize, seat: Seat| PlannedPremium {
            kind: "bootstrap",
            leg: seat.contract,
            level: Some(level),
            contract: seat.contract,
            action: Action::LevelPremium { level, payer: self.party_in(seat) },
            payer: self.party_in(seat),
            quanta: self.quanta(level, seat),
        };
        let upper = self.upper_levels().flat_map(|level| self.all_seats().map(move |seat| line(level, seat)));
        upper
            .chain(self.base.premiums().into_iter().map(|line| PlannedPremium { level: Some(1), ..line }))
            .collect()
    }

    fn schedule(&self, names: &[String]) -> Vec<Phase> {
        let phases = |level: usize| {
            let (deposits, last) = (self.deposit_deadline(level), self.end_of_level(level));
            [
                Phase {
                    first: deposits,
                    last: deposits,
                    what: format!("everyone deposits the level-{level} premiums"),
                },
                Phase {
                    first: deposits + 1,
                    last,
                    what: format!("parties vote level {level} ready and relay the votes"),
                },
            ]
        };
        self.upper_levels().flat_map(phases).chain(self.base.schedule(names)).collect()
    }

    fn exposure(&self, party: Party) -> Exposure {
        self.base.exposure(party)
    }

    fn backing_step(&self, party: Party) -> Step {
        self.base.backing_step(party)
    }

    fn binding_step(&self, party: Party) -> Step {
        self.base.binding_step(party)
    }

    fn key_name(&self, key: Key, name: &dyn Fn(Party) -> String) -> String {
        self.base.key_name(key, name)
    }

    /// The upper levels come first, in the order of play.
    fn search_rank(&self, action: Action, is_own: bool) -> SearchRank {
        let place = |level: usize| self.top().saturating_sub(level) * (self.parties + 1);
        match action {
            Action::LevelPremium { level, .. } => (0, place(level), false),
            Action::LevelVote { level, voter } => (0, place(level) + 1 + voter, false),
            _ => self.base.search_rank(action, is_own),
        }
    }
}

impl Bootstrapped {
    /// This swap of a hedged deal, with the fewest rounds that keep each party's first deposits within `max_risk`.
    pub(crate) fn within_risk(&self, deal: &Deal, max_risk: Decimal) -> Result<Self, DealError> {
        let unit = Unit::new(&deal.chains)?;
        let mut least: Option<Decimal> = None;
        for rounds in 1..=most_rounds(deal.parties.len()) {
            let candidate = Self { rounds, ..self.clone() };
            let risk = match Stack::new(deal, &candidate, &unit, Flaw::default()) {
                Err(DealError::DepositsTooSmall { .. }) => break,
                stack => unit.units(stack?.largest_first_deposits().signed()),
            };
            if risk <= max_risk {
                return Ok(candidate);
            }
            least = Some(least.map_or(risk, |least| least.min(risk)));
        }
        Err(DealError::RiskUnreachable { max_risk, least: least.unwrap_or_default() })
    }
}
