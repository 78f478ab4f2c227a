//! Plays a deal block by block, one party against all the rest, and keeps that party's balances.

use std::{collections::BTreeMap, ops::Range};

use earnest_core::{
    Action, Amount, Call, ContractId, ContractView, Deviation, Funds, Party, Player, Rules, Set, Signers,
    State, Status, Step, View,
};
use fastrand::Rng;

const BLOCKS_PER_STEP: u32 = 2;

/// How one play departs from the protocol.
#[derive(Clone, Debug, Default)]
pub(crate) struct Script {
    /// Each party's deviations.
    pub(crate) cast: Vec<Vec<Deviation>>,
    /// The calls that a party never gets through.
    pub(crate) dropped: Vec<(Party, ContractId, Action)>,
    /// The blocks in which the watched party does nothing.
    pub(crate) offline: Vec<Range<u32>>,
    /// The calls that the coalition forces from a given block on, whatever its strategies say.
    pub(crate) forced: Vec<(u32, ContractId, Action)>,
    /// What each call costs the watched party, in base units of its chain's coin.
    pub(crate) fee: i128,
}

pub(crate) struct Table<'a> {
    rules: &'a Rules,
    me: Party,
    states: Vec<State>,
    /// The change in each of the party's balances, in base units, by `chain/ASSET`.
    pub(crate) changes: BTreeMap<String, i128>,
}

pub(crate) fn blocks(rules: &Rules) -> u32 {
    (rules.last_step() + 1) * BLOCKS_PER_STEP
}

impl<'a> Table<'a> {
    pub(crate) fn play(
        rules: &'a Rules,
        bids: &[Option<Amount>],
        me: Party,
        script: &Script,
        rng: &mut Rng,
    ) -> Self {
        let states = vec![State::default(); rules.sites().len()];
        let mut table = Self { rules, me, states, changes: BTreeMap::new() };
        let player = |party| Player::new(script.cast.get(party).cloned().unwrap_or_default());
        let mut players: Vec<Player> = (0..bids.len()).map(player).collect();
        for block in 0..blocks(rules) {
            let step = block / BLOCKS_PER_STEP + 1;
            let closing = (block + 1) % BLOCKS_PER_STEP == 0;
            let sight = |state| ContractView { state, closed: step - 1, lands_by: Some(step), closing };
            let sights: Vec<ContractView<'_>> = table.states.iter().map(sight).collect();
            let mut sent = Vec::new();
            for (party, player) in players.iter_mut().enumerate() {
                if party == me && script.offline.iter().any(|window| window.contains(&block)) {
                    continue;
                }
                let disclosed = player.memory.disclosed;
                let view = View {
                    me: party,
                    sights: &sights,
                    disclosed,
                    overheard: Set::default(),
                    bid: bids[party],
                };
                let moves = player.moves(rules, &view).into_iter().filter(|sent| !sent.forge_proof);
                sent.extend(moves.map(|sent| (party, sent.duty.contract, sent.duty.call)));
            }
            for (party, contract, call) in sent {
                if !script.dropped.contains(&(party, contract, call.action)) {
                    table.land(contract, step, Some(party), &call);
                    table.credit(contract, (party == me).then_some(Funds::Premium), -script.fee);
                }
            }
            for &(_, contract, action) in script.forced.iter().filter(|forced| forced.0 <= block) {
                table.force(contract, step, action, rng);
            }
        }
        for contract in 0..table.states.len() {
            table.land(contract, rules.last_step() + 1, None, &Call::settle());
            assert_eq!(table.states[contract].held().count(), 0);
        }
        table.changes.retain(|_, change| *change != 0);
        table
    }

    fn land(&mut self, contract: ContractId, step: Step, sender: Option<Party>, call: &Call) {
        let Ok(payouts) = self.rules.apply(contract, &mut self.states[contract], step, sender, call) else {
            return;
        };
        if sender == Some(self.me) {
            self.credit(contract, call.action.funds(), -call.amount.signed());
        }
        for payout in payouts {
            if payout.to == self.me {
                self.credit(contract, payout.stake.funds(), payout.amount.signed());
            }
        }
    }

    fn credit(&mut self, contract: ContractId, funds: Option<Funds>, units: i128) {
        let Some(funds) = funds else { return };
        let key = format!("{}/{}", self.rules.chain_name(contract), self.rules.currency(contract, funds).0);
        *self.changes.entry(key).or_default() += units;
    }

    /// Tries a call with signatures that the coalition can come by: its own, after any that a chain shows.
    fn force(&mut self, contract: ContractId, step: Step, action: Action, rng: &mut Rng) {
        let (rules, me) = (self.rules, self.me);
        if self.states[contract].has(action) {
            return;
        }
        let facts = self.states.iter().flat_map(State::facts);
        let shown = facts.filter(|fact| is_signed_alike(fact.call.action, action));
        let shown: Vec<Signers> = shown.map(|fact| fact.call.signers.clone()).collect();
        if matches!(action, Action::Reveal { key } if rules.key_owners()[key] == me && shown.is_empty()) {
            return;
        }
        for _ in 0..8 {
            let start = shown.get(rng.usize(..=shown.len())).cloned().unwrap_or_default();
            let mut others: Vec<Party> = (0..rules.deal().parties.len()).collect();
            others.retain(|&party| party != me && !start.set().contains(party));
            rng.shuffle(&mut others);
            others.truncate(rng.usize(..=others.len()));
            let signers: Signers = start.iter().chain(others).collect();
            let demand = rules.demand(contract, action, &signers).ok();
            if let Some(demand) = demand.filter(|demand| demand.sender != Some(me)) {
                self.land(contract, step, demand.sender, &Call { action, amount: demand.amount, signers });
            }
        }
    }

    /// Whether the party locked assets, all that it had to, and no transfer of its own went through.
    pub(crate) fn locked_in_vain(&self) -> bool {
        let states: Vec<&State> = self.states.iter().collect();
        let status = |leg| self.rules.status(leg, &states);
        let legs = self.rules.legs();
        let mut own = legs.iter().filter(|leg| leg.from == self.me && !leg.is_trade).peekable();
        // A bid that loses to another has had its chance.
        let is_outbid = legs.iter().any(|leg| leg.amount.is_none() && status(leg) == Status::Redeemed);
        own.peek().is_some() && own.all(|leg| status(leg) == Status::Refunded) && !is_outbid
    }
}

fn is_signed_alike(one: Action, other: Action) -> bool {
    match (one, other) {
        (Action::RedemptionPremium { key, .. }, Action::RedemptionPremium { key: same, .. }) => key == same,
        _ => one == other,
    }
}
