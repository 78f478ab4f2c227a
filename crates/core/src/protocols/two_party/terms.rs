//! The levels' amounts and deadlines.

use crate::{
    Action, Amount, ContractId, Deal, DealError, Decimal, Key, Leg, Party, Set, Site, Step, TwoParty,
    contract::mistake::{Flaw, mistake},
    contract::protocol::{Exposure, Phase, PlannedPremium, SearchRank, Shape},
    limits,
    money::unit::Unit,
};

#[derive(Debug)]
pub(crate) struct Swap {
    /// The level of the first deposits, or 0 in the base protocol.
    pub(super) top: usize,
    /// For each level, the base units locked on each contract.
    pub(super) amounts: Vec<[Amount; 2]>,
    /// For each premium level, from 1 up, the quanta locked on each contract.
    pub(super) levels: Vec<[Amount; 2]>,
    /// For each level below the top, the premium that its owner is promised on it, in quanta.
    promised: Vec<[Amount; 2]>,
    pub(super) sites: [Site; 2],
    /// Whether each contract's deadlines are soft.
    pub(super) soft: [bool; 2],
    pub(super) flaw: Flaw,
}

pub(super) fn owner(contract: ContractId, level: usize) -> Party {
    (contract + level) % 2
}

/// Raises two premiums until neither is less than the premium on their sum. The victim of a walk-away
/// one round later has that sum locked, and would otherwise be short when the two are far apart.
fn raise_to_floor(mut premiums: [Amount; 2], rate: Decimal) -> Option<[Amount; 2]> {
    loop {
        let floor = Amount::checked_sum(premiums)?.times_rounded_up(rate)?;
        if premiums.iter().all(|&premium| premium >= floor) {
            return Some(premiums);
        }
        premiums = premiums.map(|premium| premium.max(floor));
    }
}

impl Swap {
    pub(crate) fn new(deal: &Deal, swap: &TwoParty, unit: &Unit, flaw: Flaw) -> Result<Self, DealError> {
        let [first, second] = &swap.transfers;
        if deal.parties.len() != 2 || (first.from, second.from) != (0, 1) {
            return Err(DealError::NotTwoParty);
        }
        if swap.rounds == 0 {
            return Err(DealError::Malformed("a swap has one premium round or more"));
        }
        if swap.rounds > limits::PREMIUM_ROUNDS {
            let limit = limits::PREMIUM_ROUNDS;
            return Err(DealError::TooMany { what: "premium rounds", count: swap.rounds, limit });
        }
        let rate = match swap.rate {
            _ if swap.rounds == 1 => Decimal::ZERO,
            Some(rate) if rate > Decimal::ZERO && rate <= Decimal::new(25, 2) => rate,
            _ => return Err(DealError::NeedsRate),
        };
        let site = |asset: usize| Site { chain: deal.assets[asset].chain, asset, parties: Set::below(2) };
        let mut built = Self {
            top: if deal.hedged { swap.rounds } else { 0 },
            amounts: vec![[first.amount, second.amount]],
            levels: Vec::new(),
            promised: vec![[unit.quanta(first.premium)?, unit.quanta(second.premium)?]],
            sites: [site(first.asset), site(second.asset)],
            soft: [first, second].map(|transfer| deal.soft_chains().contains(site(transfer.asset).chain)),
            flaw,
        };
        built.stack_levels(rate).ok_or(DealError::PremiumOverflow)?;
        unit.check_total(Amount::checked_sum(built.levels.iter().chain(&built.promised).flatten().copied()))?;
        let coins = |level: &[Amount; 2]| [0, 1].map(|c| unit.coins(built.sites[c].chain, level[c]));
        built.amounts.extend(built.levels.iter().map(coins));
        Ok(built)
    }

    fn stack_levels(&mut self, rate: Decimal) -> Option<()> {
        for level in 1..=self.top {
            let mut premiums = self.promised[level - 1];
            if level < self.top && !mistake!(self.flaw, NoPremiumFloor) {
                premiums = raise_to_floor(premiums, rate)?;
            }
            let locked = [premiums[0], Amount::checked_sum(premiums)?];
            self.levels.push(locked);
            if level < self.top {
                self.promised.push([locked[0].times_rounded_up(rate)?, locked[1].times_rounded_up(rate)?]);
            }
        }
        Some(())
    }

    /// The number of rounds, each with a secret.
    pub(super) fn rounds(&self) -> usize {
        self.top.max(1)
    }

    /// Whether this level is the first deposit, which has no round of its own.
    pub(super) fn is_first_deposit(&self, level: usize) -> bool {
        level > 0 && level == self.top
    }

    /// The step before round `level` begins.
    fn round_base(&self, level: usize) -> Step {
        if self.top == 0 { 0 } else { 2 + 4 * (self.top - 1 - level) as Step }
    }

    /// The deadline of one of a round's four moves. A late move on a soft chain can land for one more step, so
    /// each such move puts off all that follow it.
    fn round_deadline(&self, level: usize, moves_before: usize) -> Step {
        let may_be_late = [
            self.soft[0] && !mistake!(self.flaw, NoStepAfterFirstEscrow),
            self.soft[1] && !mistake!(self.flaw, NoStepAfterSecondEscrow),
            self.soft[1] && !mistake!(self.flaw, NoStepAfterSecret),
        ];
        let steps = may_be_late.into_iter().take(moves_before).map(|late| 1 + Step::from(late));
        self.round_base(level) + 1 + steps.sum::<Step>()
    }

    pub(super) fn lock_deadline(&self, contract: ContractId, level: usize) -> Step {
        if self.is_first_deposit(level) { 2 - contract as Step } else { self.round_deadline(level, contract) }
    }

    pub(super) fn secret_deadline(&self, contract: ContractId, level: usize) -> Step {
        self.round_deadline(level, 3 - contract)
    }
}

impl Shape for Swap {
    fn sites(&self) -> Vec<Site> {
        self.sites.to_vec()
    }

    fn key_owners(&self) -> Vec<Party> {
        (0..self.rounds()).map(|level| owner(0, level)).collect()
    }

    fn legs(&self) -> Vec<Leg> {
        let leg = |contract: ContractId| Leg {
            contract,
            action: Action::Lock { level: 0 },
            from: contract,
            to: Some(1 - contract),
            amount: Some(self.amounts[0][contract]),
            is_trade: false,
            locked_through: self.secret_deadline(contract, 0) + Step::from(self.soft[contract]),
            premium: self.promised[0][contract],
        };
        vec![leg(0), leg(1)]
    }

    fn last_step(&self) -> Step {
        self.secret_deadline(0, 0)
    }

    fn premiums(&self) -> Vec<PlannedPremium> {
        let premium = |level: usize, contract: ContractId| PlannedPremium {
            kind: "swap",
            leg: contract,
            level: Some(level),
            contract,
            action: Action::Lock { level },
            payer: owner(contract, level),
            quanta: self.levels[level - 1][contract],
        };
        (1..=self.top).rev().flat_map(|level| [premium(level, 1), premium(level, 0)]).collect()
    }

    fn schedule(&self, names: &[String]) -> Vec<Phase> {
        let mut phases = Vec::new();
        let mut add = |step: Step, party: Party, what: &str| {
            phases.push(Phase { first: step, last: step, what: format!("{} {what}", names[party]) });
        };
        for level in (0..=self.top).rev() {
            let (lock, reveal, relay) = match level {
                0 => ("escrows its asset".into(), "redeems, which reveals the secret".into(), "redeems"),
                _ if self.is_first_deposit(level) => ("deposits its premium".into(), String::new(), ""),
                _ => (
                    format!("locks its level-{level} premium"),
                    format!("reveals the secret that puts level {level} in force"),
                    "relays that secret",
                ),
            };
            for contract in [0, 1] {
                add(self.lock_deadline(contract, level), owner(contract, level), &lock);
            }
            if !self.is_first_deposit(level) {
                add(self.secret_deadline(1, level), owner(0, level), &reveal);
                add(self.secret_deadline(0, level), owner(1, level), relay);
            }
        }
        phases.sort_by_key(|phase| phase.first);
        phases
    }

    fn exposure(&self, party: Party) -> Exposure {
        Exposure {
            online_through: self.secret_deadline(1 - party, 0),
            risks_assets: party == 1,
            one_forfeit_per_contract: true,
        }
    }

    /// The other's level-1 premium is on the contract of the party's own asset.
    fn backing_step(&self, party: Party) -> Step {
        self.lock_deadline(party.min(1), 1)
    }

    /// Party 0 escrows once it has the other's premium, and party 1 once party 0 has escrowed. Both of those go to
    /// the first contract, where they can land a step late if its deadlines are soft.
    fn binding_step(&self, party: Party) -> Step {
        let awaited = if party == 0 { self.backing_step(0) } else { self.lock_deadline(0, 0) };
        awaited + Step::from(self.soft[0])
    }

    fn key_name(&self, key: Key, _: &dyn Fn(Party) -> String) -> String {
        if key == 0 { "the secret".into() } else { format!("the secret of level {key}") }
    }

    fn search_rank(&self, action: Action, _: bool) -> SearchRank {
        match action {
            Action::Lock { level } | Action::Reveal { key: level } => (1, level, false),
            _ => (0, 0, false),
        }
    }
}

impl TwoParty {
    /// This swap of a hedged deal, with the fewest rounds that keep both first deposits within `max_risk`.
    pub(crate) fn within_risk(&self, deal: &Deal, max_risk: Decimal) -> Result<Self, DealError> {
        let unit = Unit::new(&deal.chains)?;
        let mut least: Option<Decimal> = None;
        for rounds in 1..=limits::PREMIUM_ROUNDS {
            let candidate = Self { rounds, ..self.clone() };
            let built = Swap::new(deal, &candidate, &unit, Flaw::default())?;
            let risk = unit.units(built.levels[rounds - 1][1].signed());
            if risk <= max_risk {
                return Ok(candidate);
            }
            least = Some(least.map_or(risk, |least| least.min(risk)));
        }
        Err(DealError::RiskUnreachable { max_risk, least: least.unwrap_or_default() })
    }
}
