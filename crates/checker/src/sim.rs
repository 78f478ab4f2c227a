//! One deal, played in one process on a virtual clock.
//!
//! A call sent after a chain's block lands in its next. Blocks in which nothing can change are skipped,
//! so a Δ of a year costs no more than one of a second.

use std::sync::Arc;

use earnest_core::{
    Action, Amount, Call, Clock, ContractId, ContractView, DealError, Decimal, Deviation, History, Party,
    Player, Proof, Rejection, Rules, Set, Stamp, View, report::Report,
};

use crate::disclosures::Disclosures;

/// A deal, and what else it takes to play it.
#[derive(Clone, Debug)]
pub struct Rehearsal {
    /// The deal.
    pub rules: Arc<Rules>,
    /// For each party, what it bids.
    pub bids: Vec<Option<Amount>>,
    /// For each chain, the time between its blocks.
    pub block_intervals_ms: Vec<u64>,
}

/// A call that a script sends in place of a player.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    /// The time from the start of the block that it lands in.
    pub at_ms: u64,
    /// Where it goes.
    pub contract: ContractId,
    /// Who sends it.
    pub sender: Party,
    /// The call.
    pub call: Call,
}

/// A call on its way to a block.
struct Sent {
    lands_ms: u64,
    contract: ContractId,
    sender: Option<Party>,
    call: Call,
    is_forged: bool,
}

struct Stage<'a> {
    rehearsal: &'a Rehearsal,
    history: History,
    players: Vec<Option<Player>>,
    in_flight: Vec<Sent>,
    /// Calls refused since their contract last changed. Sending them again would be refused again.
    refused: Vec<Sent>,
    /// What the players have sent, if there is a script that might use it.
    disclosures: Option<Disclosures>,
    now_ms: u64,
}

impl Rehearsal {
    /// Plays the deal to its end, with each party's deviations, and settles what halted parties left.
    pub fn play(&self, cast: &[Vec<Deviation>]) -> History {
        let player = |party| Some(Player::new(cast.get(party).cloned().unwrap_or_default()));
        self.stage((0..self.rules.deal().parties.len()).map(player).collect(), &[])
    }

    /// Plays the deal with only these parties complying, and a script for all the rest. A cue that uses a
    /// compliant party's secret or signature is refused unless that party has sent it.
    pub fn play_script(&self, compliant: Set, script: &[Cue]) -> History {
        let player = |party| compliant.contains(party).then(Player::default);
        self.stage((0..self.rules.deal().parties.len()).map(player).collect(), script)
    }

    /// Plays the deal and judges it.
    pub fn report(&self, cast: &[Vec<Deviation>]) -> Report {
        self.play(cast).report(cast, self.slowest_block_ms())
    }

    /// The deal as it is searched: a bidder with no bid, or one below the reserve, bids the reserve.
    #[must_use]
    pub fn with_every_bid(&self) -> Self {
        let bids = (0..self.rules.deal().parties.len()).map(|party| self.bid(party));
        Self { bids: bids.collect(), ..self.clone() }
    }

    /// The deal with another premium on each transfer, in premium units.
    pub fn with_premiums(&self, premiums: &[Decimal]) -> Result<Self, DealError> {
        Ok(Self { rules: Arc::new(self.rules.with_premiums(premiums)?), ..self.clone() })
    }

    /// What a party bids in a search, so that there is a bid to protect.
    pub(crate) fn bid(&self, party: Party) -> Option<Amount> {
        let bidding = self.rules.deal().bidding().filter(|bidding| bidding.is_bidder(party))?;
        Some(bidding.nearest(self.bids.get(party).copied().flatten().unwrap_or_default()))
    }

    /// The longest time between blocks on any chain.
    pub fn slowest_block_ms(&self) -> u64 {
        (0..self.rules.sites().len()).map(|contract| self.interval_ms(contract)).max().unwrap_or(1)
    }

    fn interval_ms(&self, contract: ContractId) -> u64 {
        let chain = self.rules.sites().get(contract).map(|site| site.chain);
        chain.and_then(|chain| self.block_intervals_ms.get(chain)).map_or(1, |&interval| interval.max(1))
    }

    fn stage(&self, players: Vec<Option<Player>>, script: &[Cue]) -> History {
        let scripted = |cue: &Cue| Sent {
            lands_ms: cue.at_ms,
            contract: cue.contract,
            sender: Some(cue.sender),
            call: cue.call.clone(),
            is_forged: false,
        };
        let playing: Set = (0..players.len()).filter(|&party| players[party].is_some()).collect();
        let mut stage = Stage {
            rehearsal: self,
            history: History::new(self.rules.clone(), 0),
            players,
            in_flight: script.iter().map(scripted).collect(),
            refused: Vec::new(),
            disclosures: (!script.is_empty()).then(|| Disclosures::new(playing)),
            now_ms: 0,
        };
        while stage.send() {
            stage.advance();
        }
        stage.history
    }
}

impl Stage<'_> {
    fn next_block_ms(&self, contract: ContractId) -> u64 {
        let interval = self.rehearsal.interval_ms(contract);
        (self.now_ms / interval + 1).saturating_mul(interval)
    }

    /// Lets every player send what it wants. False once the deal is over.
    fn send(&mut self) -> bool {
        let (rules, clock) = (&*self.rehearsal.rules, self.history.clock());
        let sight = |(contract, state)| {
            let next = self.next_block_ms(contract);
            let (step, after) =
                (clock.step_at(next), next.saturating_add(self.rehearsal.interval_ms(contract)));
            ContractView {
                state,
                closed: step - 1,
                lands_by: Some(step),
                closing: clock.step_at(after) > step,
            }
        };
        let sights: Vec<ContractView<'_>> = self.history.states().iter().enumerate().map(sight).collect();
        let is_open = |&contract: &ContractId| {
            !rules.is_finished(contract, sights[contract].state, sights[contract].closed)
        };
        // A late call is worth showing even where the deal has ended without it.
        let mut deviations = self.players.iter().flatten().flat_map(Player::deviations);
        let awaits_late = deviations.any(|deviation| matches!(deviation, Deviation::Late(_)));
        if self.in_flight.is_empty() && !awaits_late && !(0..sights.len()).any(|c| is_open(&c)) {
            return false;
        }
        let mut wanted = Vec::new();
        for (me, player) in self.players.iter_mut().enumerate() {
            let Some(player) = player else { continue };
            let (disclosed, bid) = (player.memory.disclosed, self.rehearsal.bids.get(me).copied().flatten());
            let view = View { me, sights: &sights, disclosed, overheard: Set::default(), bid };
            // A restart takes no virtual time, so a crash changes nothing here.
            let moves = player.moves(rules, &view).into_iter();
            wanted.extend(moves.map(|sent| (sent.duty.contract, Some(me), sent.duty.call, sent.forge_proof)));
        }
        let is_abandoned = |contract: &ContractId| sights[*contract].closed >= rules.last_step();
        let abandoned = (0..sights.len()).filter(is_abandoned).filter(is_open);
        wanted.extend(abandoned.filter_map(|contract| {
            if !rules.is_soft(contract) {
                return Some((contract, None, Call::settle(), false));
            }
            // No outsider can send a timeout, so a party that has left comes back for what is its own.
            let (sender, call) =
                rules.open_timeout(contract, sights[contract].state, sights[contract].closed + 1)?;
            let is_scripted = self.in_flight.iter().any(|sent| sent.contract == contract);
            (!is_scripted).then_some((contract, Some(sender), call, false))
        }));
        // A late move beats the timeout that is sent with it, which is the worse case for the other party.
        wanted.sort_by_key(|(_, _, call, _)| call.action.is_timeout());
        let earlier = self.in_flight.len();
        for (contract, sender, call, is_forged) in wanted {
            if let Some((disclosures, sender)) = self.disclosures.as_mut().zip(sender) {
                disclosures.add(sender, &call);
            }
            let is_same = |sent: &Sent| (sent.contract, sent.sender) == (contract, sender);
            let is_pending = |sent: &Sent| is_same(sent) && sent.call.action == call.action;
            if !self.in_flight[..earlier].iter().any(is_pending)
                && !self.refused.iter().any(|sent| is_same(sent) && sent.call == call)
            {
                let lands_ms = self.next_block_ms(contract);
                self.in_flight.push(Sent { lands_ms, contract, sender, call, is_forged });
            }
        }
        // A contract that cannot be emptied ends the play too, and shows in the report as locked.
        !self.in_flight.is_empty() || sights.iter().any(|sight| sight.closed < rules.last_step())
    }

    /// The next block of a contract's chain that is the last of its step, or the one before that.
    fn next_turn_ms(&self, contract: ContractId, clock: Clock) -> u64 {
        let (next, interval) = (self.next_block_ms(contract), self.rehearsal.interval_ms(contract));
        let last = clock.end_of(clock.step_at(next)) / interval * interval;
        last.saturating_sub(interval).max(next)
    }

    /// Moves the clock to the next block that holds a call or changes what a player sees of time.
    fn advance(&mut self) {
        let clock = self.history.clock();
        let turns = (0..self.history.states().len()).map(|contract| self.next_turn_ms(contract, clock));
        let next = turns.chain(self.in_flight.iter().map(|sent| sent.lands_ms)).min();
        self.now_ms = next.unwrap_or(self.now_ms).max(self.now_ms);
        let now_ms = self.now_ms;
        let mut in_flight = std::mem::take(&mut self.in_flight);
        for sent in in_flight.extract_if(.., |sent| sent.lands_ms <= now_ms) {
            self.land(sent);
        }
        self.in_flight = in_flight;
    }

    fn land(&mut self, sent: Sent) {
        let (contract, sender) = (sent.contract, sent.sender);
        let stamp =
            Stamp { height: self.now_ms / self.rehearsal.interval_ms(contract), time_ms: self.now_ms };
        let rules = &self.rehearsal.rules;
        let proof = self.disclosures.as_ref().map_or(Ok(()), |known| known.check(rules, &sent.call));
        let result = match sent.call.action {
            Action::Reveal { .. } if sent.is_forged => Err(Rejection::WrongSecret),
            Action::Open { .. } if sent.is_forged => Err(Rejection::WrongOpening),
            _ if sent.is_forged => Err(Rejection::ForgedSigner),
            _ if proof.is_err() => proof,
            _ => self.history.accept(contract, stamp, sender, sent.call.clone(), Proof::default()),
        };
        match result {
            Ok(()) => self.refused.retain(|refused| refused.contract != contract),
            // Two parties that relay or settle in one block both did right, and the loser is no news.
            Err(Rejection::AlreadyDone | Rejection::NothingDue) if sender.is_some() => {}
            // It is remembered for an outsider, who would otherwise go on settling for ever.
            Err(Rejection::NothingDue) => self.refused.push(sent),
            Err(reason) => {
                self.history.refuse(contract, stamp, sender, sent.call.clone(), reason.to_string());
                self.refused.push(sent);
            }
        }
    }
}
