//! The most that each party can lose.
//!
//! A level is forfeited only where the one below it was never activated, so a compliant party is let down at
//! one level at the most.

use super::terms::Stack;
use crate::{
    Amount, Party,
    money::risk::{Exchange, Hazard, Letdown, Risk, Stake},
};

impl Risk for Stack {
    fn exchange(&self, party: Party, bid: Option<Amount>) -> Exchange {
        self.base.exchange(party, bid)
    }

    fn letdowns(&self, party: Party) -> Vec<Letdown> {
        let mut letdowns = self.base.letdowns(party);
        for case in self.cover.iter().flat_map(|cover| cover.letdowns(party)) {
            letdowns.extend(self.upper_levels().map(|level| Letdown {
                locked_in_vain: false,
                forfeits:
                    case.forfeits.iter().map(|&(chain, lost)| (chain, self.scaled(level, lost))).collect(),
                paid: self.scaled(level, case.paid),
                paid_on: case.paid_on.clone(),
            }));
        }
        letdowns
    }

    /// Each contract takes one level at the most. The base has a hazard for each contract of the party's:
    /// first those that it pays into, and then the rest.
    fn hazards(&self, party: Party, bid: Option<Amount>) -> Vec<Hazard> {
        let mut seats: Vec<_> = self.all_seats().filter(|&seat| self.party_in(seat) == party).collect();
        seats.sort_by_key(|seat| seat.side);
        let mut hazards = self.base.hazards(party, bid);
        for (hazard, seat) in hazards.iter_mut().zip(seats) {
            let deposit =
                |level| vec![Stake::Premium { chain: self.chain_of(seat), quanta: self.quanta(level, seat) }];
            hazard.0.extend(self.upper_levels().map(deposit));
        }
        hazards
    }
}
