//! A party's strategy, wrapped in its deviations. The compliant code knows nothing of them.

use crate::{
    Action, Amount, ContractId, Deviation, Disclosed, Duty, Party, Rules, StepName, View,
    protocols::auction::LOT,
};

/// What a player must remember across a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// The secrets and the vote that it has sent. Callers pass this back in [`View::disclosed`].
    pub disclosed: Disclosed,
    /// Whether it has stopped for good.
    pub halted: bool,
    /// Whether it has had its crash.
    pub crashed: bool,
}

/// A call to send now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    /// The call.
    pub duty: Duty,
    /// Whether to send it with a spoilt secret or signature.
    pub forge_proof: bool,
    /// Whether to be killed once it is sent.
    pub then_crash: bool,
}

/// One party's play.
#[derive(Clone, Debug, Default)]
pub struct Player {
    deviations: Vec<Deviation>,
    /// Store this after [`Player::moves`] and before sending what that returns.
    pub memory: Memory,
    /// The late and forged calls already made. They never land, so they would be wanted for ever.
    spent: Vec<(ContractId, Action)>,
}

/// A number that depends on all the parts, the same on every machine (SplitMix64's finaliser).
fn mix(parts: &[u64]) -> u64 {
    parts.iter().fold(0, |sum: u64, part| {
        let mut bits = (sum ^ part).wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    })
}

/// What `random=SEED` does about one call.
fn draw(rules: &Rules, seed: u64, party: Party, duty: &Duty) -> Option<Deviation> {
    let actions = rules.actions(duty.contract);
    let place = actions.iter().position(|&action| action == duty.call.action)?;
    // About two departures in a deal, however many calls the party has.
    let odds = 3 * (actions.len() * rules.contracts_of(party).len()) as u64;
    let ways = [Deviation::Halt, Deviation::Stall, Deviation::Late, Deviation::Eager, Deviation::Forge];
    match mix(&[seed, party as u64, duty.contract as u64, place as u64]) % (odds.max(18) * 2 / 3) {
        5 => Some(Deviation::Skip(duty.step, None)),
        way => ways.get(way as usize).map(|way| way(duty.step)),
    }
}

impl Player {
    /// A player with these deviations. With none it plays [`Rules::wanted`].
    pub fn new(deviations: Vec<Deviation>) -> Self {
        Self { deviations, ..Self::default() }
    }

    /// Its deviations.
    pub fn deviations(&self) -> &[Deviation] {
        &self.deviations
    }

    /// The calls to send now, in order. A call is returned again and again until it is on chain.
    pub fn moves(&mut self, rules: &Rules, view: &View<'_>) -> Vec<Move> {
        if self.memory.halted {
            return Vec::new();
        }
        let mut moves = Vec::new();
        for mut duty in rules.duties(view) {
            if duty.step == StepName::Declare && !self.misdeclare(rules, view, &mut duty) {
                continue;
            }
            let ways = self.ways(rules, view.me, &duty);
            if duty.ready && duty.timely && ways.contains(&Deviation::Halt(duty.step)) {
                self.memory.halted = true;
                moves.retain(|earlier: &Move| earlier.duty.step < duty.step);
                break;
            }
            moves.extend(self.play(rules, view, duty, &ways));
        }
        for sent in &moves {
            self.memory.crashed |= sent.then_crash;
            if sent.duty.discloses && !sent.forge_proof {
                self.memory.disclosed.add(sent.duty.call.action);
            }
        }
        moves
    }

    /// The deviations that bear on one call.
    fn ways(&self, rules: &Rules, me: Party, duty: &Duty) -> Vec<Deviation> {
        let ways = self.deviations.iter().filter_map(|&deviation| match deviation {
            Deviation::Random(seed) => draw(rules, seed, me, duty),
            Deviation::Skip(step, Some(other)) if step == duty.step => {
                let toward = rules.counterparties(me, duty.contract, duty.call.action);
                toward.contains(other).then_some(Deviation::Skip(step, None))
            }
            _ => Some(deviation),
        });
        ways.collect()
    }

    fn play(&mut self, rules: &Rules, view: &View<'_>, mut duty: Duty, ways: &[Deviation]) -> Option<Move> {
        let (step, sight, id) = (duty.step, &view.sights[duty.contract], (duty.contract, duty.call.action));
        let next = sight.closed.saturating_add(1);
        let is = |way: fn(StepName) -> Deviation| ways.contains(&way(step));
        let allowed = || rules.check(duty.contract, sight.state, next, Some(view.me), &duty.call).is_ok();
        let ready = duty.ready || (is(Deviation::Eager) && allowed());
        let is_time = if is(Deviation::Late) {
            next > duty.deadline
        } else if is(Deviation::Stall) {
            next == duty.deadline && sight.closing
        } else {
            duty.timely
        };
        if !ready || !is_time || ways.contains(&Deviation::Skip(step, None)) || self.spent.contains(&id) {
            return None;
        }
        if is(Deviation::Late) || is(Deviation::Forge) {
            self.spent.push(id);
        }
        let action = duty.call.action;
        let has_proof =
            matches!(action, Action::Reveal { .. } | Action::Open { .. }) || action.voter().is_some();
        if is(Deviation::Forge) && !has_proof {
            let due = rules.demand(duty.contract, duty.call.action, &duty.call.signers).ok()?.amount;
            duty.call.amount = due.checked_sub(Amount::from(1)).unwrap_or(Amount::from(1));
        }
        let then_crash = is(Deviation::Crash) && !self.memory.crashed;
        Some(Move { duty, forge_proof: is(Deviation::Forge) && has_proof, then_crash })
    }

    /// Puts a loser's key in the winner's place, for a seller that cheats. False if that key is on chain.
    fn misdeclare(&self, rules: &Rules, view: &View<'_>, duty: &mut Duty) -> bool {
        let cheats = self.deviations.iter().any(|deviation| match *deviation {
            Deviation::DeclareLoser => true,
            Deviation::Equivocate => duty.contract == LOT,
            Deviation::Random(seed) => mix(&[seed, duty.contract as u64]).is_multiple_of(3),
            _ => false,
        });
        if !cheats {
            return true;
        }
        let ranked = rules.ranking(view);
        let mut bidders = ranked.iter().copied().chain(1..rules.deal().parties.len());
        if let Some(loser) = bidders.find(|bidder| Some(bidder) != ranked.first()) {
            duty.call.action = Action::Reveal { key: loser - 1 };
            duty.discloses = !view.disclosed.keys.contains(loser - 1);
        }
        !view.sights[duty.contract].state.has(duty.call.action)
    }
}
