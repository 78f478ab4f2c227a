//! The most that each party can lose.
//!
//! A contract takes a level only once the one above is in force, so a deal that fails does so in one round.

use super::terms::{Swap, owner};
use crate::{
    Amount, ContractId, Party,
    money::risk::{Exchange, Hazard, Letdown, Risk, Role, Stake},
};

impl Swap {
    fn principal(&self, contract: ContractId) -> Stake {
        Stake::Asset { asset: self.sites[contract].asset, amount: self.amounts[0][contract] }
    }

    /// What is locked at a level. The base protocol has nothing at level 1.
    fn stake(&self, contract: ContractId, level: usize) -> Option<Stake> {
        let Some(below) = level.checked_sub(1) else { return Some(self.principal(contract)) };
        Some(Stake::Premium { chain: self.sites[contract].chain, quanta: self.levels.get(below)?[contract] })
    }
}

impl Risk for Swap {
    fn exchange(&self, party: Party, _: Option<Amount>) -> Exchange {
        Exchange {
            role: Role::Trader,
            gives: vec![self.principal(party)],
            gets: vec![self.principal(1 - party)],
            open_bid: None,
        }
    }

    /// A round's leader can always save its premium by presenting its secret. The follower cannot: if the
    /// secret never comes it forfeits on contract 0, and is paid on contract 1.
    fn letdowns(&self, party: Party) -> Vec<Letdown> {
        let in_round = |(round, cover): (usize, &[Amount; 2])| {
            let follows = owner(1, round) == party;
            let own_contract = usize::from(follows);
            Letdown {
                locked_in_vain: round == 0,
                forfeits: follows.then_some((self.sites[0].chain, cover[0])).into_iter().collect(),
                paid: cover[own_contract],
                paid_on: vec![self.sites[own_contract].chain],
            }
        };
        self.levels.iter().enumerate().map(in_round).collect()
    }

    /// A leader that misses its secret forfeits on contract 1. A follower that misses the relay forfeits on
    /// contract 0, and can lose what it has locked in that round as well: in round 0, its principal.
    fn hazards(&self, party: Party, _: Option<Amount>) -> Vec<Hazard> {
        let in_round = |round: usize| {
            if owner(0, round) == party {
                self.stake(1, round + 1).into_iter().collect()
            } else {
                self.stake(0, round + 1).into_iter().chain(self.stake(1, round)).collect()
            }
        };
        vec![Hazard((0..self.rounds()).map(in_round).collect())]
    }
}
