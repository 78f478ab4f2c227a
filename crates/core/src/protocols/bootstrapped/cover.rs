//! The swap whose premiums make up each level above 1.
//!
//! All its transfers have one premium, so it is sized once, for a premium of one quantum, and each level is
//! a multiple of that.

use crate::{
    Amount, ContractId, Deal, DealError, Decimal, Digraph, Kind, Party, Scheme, Transfer,
    contract::mistake::Flaw,
    money::{
        risk::{Letdown, Risk},
        unit::Unit,
    },
    protocols::digraph::Engine,
};

/// The engine for a swap under scheme `tree` in which every party leads.
pub(super) fn led_by_all(
    deal: &Deal,
    transfers: Vec<Transfer>,
    unit: &Unit,
    flaw: Flaw,
) -> Result<Engine, DealError> {
    let leaders = (0..deal.parties.len()).collect();
    let digraph = Digraph { transfers, brokered: false, scheme: Scheme::Tree, leaders };
    Engine::new(&Deal { kind: Kind::Digraph(digraph.clone()), ..deal.clone() }, &digraph, unit, flaw)
}

/// One party's deposit on one contract. The sender of the contract's transfer has side 0.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seat {
    pub(super) contract: ContractId,
    pub(super) side: usize,
}

impl Seat {
    pub(super) fn both(contract: ContractId) -> [Self; 2] {
        [0, 1].map(|side| Self { contract, side })
    }

    pub(super) fn opposite(self) -> Self {
        Self { side: 1 - self.side, ..self }
    }

    /// The cover's transfer that stands for this deposit.
    fn arc(self) -> usize {
        2 * self.contract + self.side
    }
}

#[derive(Debug)]
pub(super) struct Cover(Engine);

impl Cover {
    pub(super) fn new(deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Self, DealError> {
        let both_ways = |transfer: &Transfer| {
            let forward = Transfer { premium: unit.units(1), ..*transfer };
            let backward = Transfer { from: transfer.to, to: transfer.from, ..forward };
            [forward, backward]
        };
        led_by_all(deal, deal.transfers().iter().flat_map(both_ways).collect(), unit, flaw).map(Self)
    }

    /// What a seat forfeits unless it makes its deposit one level down.
    pub(super) fn on_deposit(&self, seat: Seat) -> Amount {
        self.0.escrow_quanta(seat.arc())
    }

    /// For each party, what a seat forfeits unless that party's vote on the level below arrives.
    pub(super) fn on_votes(&self, seat: Seat) -> impl Iterator<Item = Amount> {
        self.0.redemption_quanta(seat.opposite().arc())
    }

    /// All that a seat deposits. The engine has checked that its premiums add up.
    pub(super) fn deposit(&self, seat: Seat) -> Amount {
        Amount::total(self.on_votes(seat).chain([self.on_deposit(seat)]))
    }

    pub(super) fn letdowns(&self, party: Party) -> Vec<Letdown> {
        self.0.letdowns(party)
    }
}

/// A round percentage at which deposits shrink, where the largest is this multiple of a level's premium.
pub(super) fn percent_that_shrinks(multiple: Amount) -> Decimal {
    // Two significant digits of 100 / multiple, rounded down and then strictly below it.
    let multiple = multiple.signed().max(1);
    let scale = multiple.ilog10() as u8;
    let scaled = 100 * 10i128.pow(scale.into());
    Decimal::new((scaled - 1) / multiple, scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_percentage_that_is_advised_is_just_below_the_bound() {
        let advised =
            [8, 10, 11, 21, 170].map(|multiple| percent_that_shrinks(Amount::from(multiple)).to_string());
        assert_eq!(advised, ["12", "9.9", "9", "4.7", "0.58"]);
    }
}
