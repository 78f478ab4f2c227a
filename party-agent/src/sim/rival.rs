//! The other parties of a deal, who act as one. They see both chains at once, refused calls included.

use std::{collections::BTreeMap, sync::Arc};

use earnest_core::{
    Action, Agreement, Amount, Call, ContractId, ContractView, Deviation, Envelope, History, Party, Player,
    Proof, Set, Signers, StepName, View, sha256, sign_terms,
};
use earnest_link::{Contract, Outgoing, UnconfirmedCall, codec};
use earnest_proto::{deal::v1::Signature, ledger::v1 as wire};
use ed25519_dalek::SigningKey;
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

use super::{
    chain::{BLOCK_MS, CHAINS, SimChain},
    trace::Trace,
};

/// What the rivals hold across all deals.
pub(super) struct Knowledge {
    /// The key of each party's place in a deal, unless that place is the agent's.
    pub(super) keys: Vec<SigningKey>,
    /// Their own secrets and every one that has been in a block, by hashlock.
    pub(super) secrets: BTreeMap<[u8; 32], [u8; 32]>,
}

impl Knowledge {
    pub(super) fn new_hashlock(&mut self, rng: &mut SmallRng) -> [u8; 32] {
        let secret: [u8; 32] = rng.random();
        self.secrets.insert(sha256(&secret), secret);
        sha256(&secret)
    }
}

/// How the rivals play one deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Temper {
    /// They comply, but use a secret that a refused call has shown.
    Fair,
    /// They deviate at random, and take whatever any known secret opens.
    Unfair,
    /// They play fair until they would have to escrow, and take whatever any known secret opens.
    Thieving,
}

pub(super) struct Rivals {
    pub(super) agreement: Arc<Agreement>,
    pub(super) agent: Party,
    pub(super) temper: Temper,
    /// Whether they have begun to play.
    pub(super) is_playing: bool,
    history: History,
    players: Vec<Player>,
    bids: Vec<Option<Amount>>,
    /// The agent's hashkeys from calls that were refused.
    leaked: Vec<(Call, Proof)>,
    /// When each call was last sent.
    sent_ms: BTreeMap<(ContractId, Action), u64>,
}

fn deviations(rng: &mut SmallRng, steps: &[StepName], temper: Temper) -> Vec<Deviation> {
    let skip = |step| Deviation::Skip(step, None);
    let ways = [
        Deviation::Halt,
        Deviation::Stall,
        Deviation::Stall,
        Deviation::Late,
        Deviation::Eager,
        Deviation::Forge,
        skip,
    ];
    match temper {
        Temper::Fair => Vec::new(),
        Temper::Thieving => vec![Deviation::Skip(StepName::Escrow, None)],
        Temper::Unfair => match rng.random_range(0..5) {
            0 => vec![Deviation::Random(rng.random())],
            1 => steps.iter().map(|&step| Deviation::Stall(step)).collect(),
            2 => vec![Deviation::Skip(*steps.last().unwrap(), None)],
            _ => (0..rng.random_range(0..3))
                .map(|_| ways.choose(rng).unwrap()(*steps.choose(rng).unwrap()))
                .collect(),
        },
    }
}

impl Rivals {
    pub(super) fn new(rng: &mut SmallRng, agreement: Arc<Agreement>, agent: Party, temper: Temper) -> Self {
        let (rules, parties) = (agreement.rules.clone(), agreement.keys.len());
        let is_auction = rules.deal().bidding().is_some();
        Self {
            players: (0..parties)
                .map(|party| Player::new(deviations(rng, &rules.steps(party), temper)))
                .collect(),
            bids: (0..parties)
                .map(|_| is_auction.then(|| Amount::from(rng.random_range(50..54u64) * 1_000_000)))
                .collect(),
            history: History::new(rules, agreement.start_ms),
            leaked: Vec::new(),
            sent_ms: BTreeMap::new(),
            is_playing: false,
            agreement,
            agent,
            temper,
        }
    }

    pub(super) fn others(&self) -> impl Iterator<Item = Party> + use<> {
        let agent = self.agent;
        (0..self.agreement.keys.len()).filter(move |&party| party != agent)
    }

    pub(super) fn signature(&self, known: &Knowledge, party: Party) -> Signature {
        Signature {
            party: party as u32,
            signature: sign_terms(&known.keys[party], self.agreement.id()).to_vec(),
        }
    }

    /// Takes a receipt of one of the deal's contracts.
    pub(super) fn see(&mut self, receipt: &wire::Receipt) {
        let Some(event) = codec::event(receipt.clone()) else { return };
        // The answer with its signature may have died with the agent, and its call says as much.
        self.is_playing |= event.sender == self.agreement.keys[self.agent];
        if event.rejection.is_none() {
            event.replay(&self.agreement, &mut self.history).expect("a node accepts only what the rules do");
        } else if !event.proof.secret.is_empty() && event.sender == self.agreement.keys[self.agent] {
            self.leaked.push((event.call, event.proof));
        }
    }

    fn chain_of<'a>(&self, contract: ContractId, chains: &'a [SimChain]) -> &'a SimChain {
        let name = self.agreement.rules.chain_name(contract);
        chains.iter().find(|chain| chain.info.known.name == name).unwrap()
    }

    /// Sends what the rivals want in the next block. On a chain that `is_replacing` its blocks, their secrets and
    /// votes are returned instead, each with that chain's place. Only fair rivals send those again.
    pub(super) fn play(
        &mut self,
        known: &Knowledge,
        chains: &[SimChain],
        is_replacing: [bool; 2],
        rng: &mut SmallRng,
        trace: &mut Trace,
    ) -> Vec<(usize, UnconfirmedCall)> {
        let (rules, clock, now_ms) = (self.agreement.rules.clone(), self.agreement.clock(), trace.now_ms);
        let sight = |(contract, state)| {
            let next_ms = (self.chain_of(contract, chains).height() + 1) * BLOCK_MS;
            let closed = clock.closed_before(next_ms);
            ContractView {
                state,
                closed,
                lands_by: Some(clock.step_at(next_ms)),
                closing: next_ms + BLOCK_MS > clock.end_of(closed + 1),
            }
        };
        let sights: Vec<ContractView<'_>> = self.history.states().iter().enumerate().map(sight).collect();
        let mut calls = Vec::new();
        for me in self.others() {
            let disclosed = self.players[me].memory.disclosed;
            let view = View { me, sights: &sights, disclosed, overheard: Set::default(), bid: self.bids[me] };
            for chosen in self.players[me].moves(&rules, &view) {
                let proof = self.history.known_proof(&chosen.duty.call);
                calls.push((me, chosen.duty.contract, chosen.duty.call, proof, chosen.forge_proof));
            }
        }
        let thief = self.others().next().unwrap();
        for (contract, call, proof) in self.thefts(known) {
            if rules
                .check(contract, sights[contract].state, sights[contract].closed + 1, Some(thief), &call)
                .is_ok()
            {
                calls.push((thief, contract, call, proof, false));
            }
        }
        // What has fallen to them on a soft chain they collect in the end, whatever else they have left undone.
        for (contract, sight) in
            sights.iter().enumerate().filter(|(_, own)| own.closed >= rules.closing_step())
        {
            let timeout = rules.open_timeout(contract, sight.state, sight.closed + 1);
            let own = timeout.filter(|(sender, _)| *sender != self.agent);
            calls.extend(own.map(|(sender, call)| (sender, contract, call, Proof::default(), false)));
        }
        let mut replaced = Vec::new();
        for (sender, contract, call, proof, forges) in calls {
            let is_recent =
                self.sent_ms.get(&(contract, call.action)).is_some_and(|&at_ms| now_ms < at_ms + BLOCK_MS);
            if is_recent || self.chain_of(contract, chains).node.is_none() {
                continue;
            }
            self.sent_ms.insert((contract, call.action), now_ms);
            trace.note(
                "rival's call",
                format_args!("{:.6} {:?} on {contract}", self.agreement.id(), call.action),
            );
            let proof = self.complete(known, &call, proof, forges);
            let place = usize::from(rules.chain_name(contract) == CHAINS[1]);
            let is_accepted = !forges
                && rules
                    .check(contract, sights[contract].state, sights[contract].closed + 1, Some(sender), &call)
                    .is_ok();
            if is_replacing[place]
                && is_accepted
                && matches!(call.action, Action::Reveal { .. } | Action::Vote { .. })
            {
                if self.temper != Temper::Fair {
                    self.sent_ms.insert((contract, call.action), u64::MAX - BLOCK_MS);
                }
                replaced.push((place, UnconfirmedCall { deal: self.agreement.id(), contract, call, proof }));
                continue;
            }
            let is_open = self.history.accepted(contract) > 0;
            let address = Contract { agreement: self.agreement.clone(), id: contract };
            let call = Outgoing { is_open, ..Outgoing::optional(address, call, proof) };
            let body = codec::call_body(&self.agreement.keys[sender], &call, u64::MAX, rng.random());
            self.chain_of(contract, chains).submit(vec![body.sign(&known.keys[sender])], now_ms).unwrap();
        }
        replaced
    }

    /// Every way to present a known secret on a contract that holds the agent's asset, with as many signers as
    /// they can muster, since each buys a step.
    fn thefts(&self, known: &Knowledge) -> Vec<(ContractId, Call, Proof)> {
        let (rules, mut thefts) = (&self.agreement.rules, Vec::new());
        let own = rules
            .legs()
            .iter()
            .filter(|leg| leg.from == self.agent && (self.temper != Temper::Fair || !self.leaked.is_empty()));
        let is_held = |leg: &&earnest_core::Leg| {
            self.history.states()[leg.contract].get(leg.action).is_some_and(|fact| fact.is_held())
        };
        for contract in own.filter(is_held).map(|leg| leg.contract) {
            for (key, hashlock) in self.agreement.hashlocks.iter().enumerate() {
                let (action, owner) = (Action::Reveal { key }, rules.key_owners()[key]);
                // Their own secrets they give out only as their players do.
                if owner != self.agent || !known.secrets.contains_key(hashlock) {
                    continue;
                }
                let is_bare = rules.demand(contract, action, &Signers::none()).is_ok();
                let signers = if is_bare {
                    Signers::none()
                } else {
                    [owner].into_iter().chain(self.others()).collect()
                };
                let call = Call { action, amount: Amount::ZERO, signers };
                let leaked = self.leaked.iter().find(|(leaked, _)| leaked.action == action);
                let mut proof =
                    leaked.map_or_else(|| self.history.known_proof(&call), |(_, proof)| proof.clone());
                proof.signatures.truncate(1);
                if is_bare || !proof.signatures.is_empty() {
                    thefts.push((contract, call, proof));
                }
            }
        }
        thefts
    }

    fn complete(&self, known: &Knowledge, call: &Call, mut proof: Proof, forges: bool) -> Proof {
        if let Action::Reveal { key } = call.action {
            proof.secret = known
                .secrets
                .get(&self.agreement.hashlocks[key])
                .map_or(Vec::new(), |secret| secret.to_vec());
        }
        if let Action::Commit { bidder } | Action::Open { bidder } = call.action {
            let (envelope, bid) =
                (Envelope::new(&known.keys[bidder], self.agreement.id(), bidder), self.bids[bidder].unwrap());
            proof = if call.action.shows_bid() { envelope.open(bid) } else { envelope.commit(bid) };
        }
        for signer in call.signers.iter().skip(proof.signatures.len()) {
            self.agreement.countersign(&known.keys[signer], call.action, &mut proof);
        }
        if forges {
            proof.forge();
        }
        proof
    }
}
