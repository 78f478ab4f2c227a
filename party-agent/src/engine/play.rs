//! Looks at the queued deals: moves each to its next phase, and chooses its calls.

use std::collections::BTreeMap;

use earnest_core::{Action, Amount, ContractId, DealId, Deviation, Duty, Move, Proof, StepName};
use earnest_link::{Contract, Outgoing};
use earnest_proto::agent::v1::{Phase, Reference};

use super::{
    chains::{ChainIndex, Chains, Timing},
    fees, funds,
    live_deal::{InFlight, LiveDeal, Writing},
    messages::{Effect, Purpose},
    outbox::{Gate, Queued},
    standing,
    state::AgentState,
    unconfirmed,
};
use crate::{
    Identity,
    offers::secrets,
    store::{
        record,
        tables::{Change, Record, RecordKey, key_of},
    },
};

/// A stranger's offer that the user declined is remembered only if its terms are no longer than this.
const DECLINED_TERMS_BYTES: usize = 1024;

/// What looking at some deals has led to.
#[derive(Default)]
pub(crate) struct Round {
    /// Calls to send once `saves` are on disk. Others are in the outboxes.
    pub(crate) after_save: Vec<(ChainIndex, Queued)>,
    pub(crate) saves: Vec<Record>,
    ended: Vec<DealId>,
    /// The records of those ended deals that are worth keeping.
    archive: Vec<Record>,
    /// The stored deals among the rest.
    dropped: Vec<RecordKey>,
}

/// Looks at up to `most` queued deals.
pub(crate) fn play(agent: &mut AgentState, most: usize) -> Round {
    let mut round = Round::default();
    for _ in 0..most {
        let Some(id) = agent.next_queued() else { break };
        agent.effects.push(Effect::Changed(id));
        look_at(agent, id, &mut round);
    }
    if !round.ended.is_empty() {
        let (archived, dropped) = (std::mem::take(&mut round.archive), std::mem::take(&mut round.dropped));
        agent.write(Change::End { archived, dropped }, Purpose::Ending(std::mem::take(&mut round.ended)));
    }
    round
}

/// Whether a lock that an earlier process sent could still land. A restored agent may have had every signature
/// then, so until this is ruled out it must not drop the deal.
pub(crate) fn may_have_lock_under_way(deal: &LiveDeal, chains: &Chains, timings: &[Timing]) -> bool {
    if !deal.is_resumed {
        return false;
    }
    let is_unsure = |chain_index| chains[chain_index].next_ms() < chains[chain_index].earlier_sends_land_ms();
    // On a soft chain it may be mined however late.
    let is_soft_and_open = |contract: &ContractId| deal.may_yet_be_locked(chains, *contract);
    let in_step_one: Vec<Timing> = timings.iter().map(|&timing| Timing { closed: 0, ..timing }).collect();
    (deal.chain_indexes().any(is_unsure) && deal.would_lock(timings))
        || deal.locks_wanted(&in_step_one).iter().any(is_soft_and_open)
}

fn look_at(agent: &mut AgentState, id: DealId, round: &mut Round) {
    let Some(deal) = agent.deals.get_mut(&id) else { return };
    if matches!(deal.writing, Some(Writing::Signature | Writing::Fees | Writing::Ending)) {
        return;
    }
    let (chains, timings) = (&agent.chains, deal.timings(&agent.chains, agent.now_ms));
    let is_past = |chain_index| chains[chain_index].head.is_some_and(|head| head.tip_ms > deal.expiry_ms());
    let has_expired = deal.chain_indexes().any(is_past) || deal.is_winding_down();
    let may_end = || deal.is_synced() && !may_have_lock_under_way(deal, chains, &timings);
    let ending = deal.giving_up.or(has_expired.then_some(Phase::Expired));
    match (deal.phase, ending) {
        (Phase::Signed, _) if deal.has_played() => {
            deal.problem.clear();
            return agent.set_phase(id, Phase::Active);
        }
        (Phase::Offered | Phase::Signed, Some(phase)) if may_end() => return agent.set_phase(id, phase),
        (Phase::Active, _) if deal.is_over(chains, &timings) => {
            if (0..deal.history.states().len()).any(|contract| deal.is_left_to_other(contract, &timings)) {
                deal.problem =
                    "the other party has not collected what fell to it; nothing there is yours".into();
            }
            if let Some(missed) = deal.missed_deadline() {
                tracing::warn!(deal = %id, "{missed}");
                deal.problem = missed;
                agent.missed_deadlines += 1;
            }
            return finish(agent, id);
        }
        // A declined offer stays until its start, so that the proposer hears the answer.
        (Phase::Rejected, _) if !deal.has_signed() && !has_expired => {}
        (Phase::Finished | Phase::Expired | Phase::Rejected, _) => return end(agent, id, round),
        (Phase::Active, _) => {
            standing::review_locks(agent, id, &timings);
            act(agent, id, &timings, round);
        }
        _ => {}
    }
    agent.set_timers(id, |deal, place, chains| next_timer(deal, place, timings[place], chains));
}

/// Finishes a deal, once the chains that have fees have told what it cost.
fn finish(agent: &mut AgentState, id: DealId) {
    let Some(deal) = agent.deals.get_mut(&id) else { return };
    let has_fees = |chain_index: ChainIndex| agent.chains[chain_index].fees().is_some();
    let with_heights = |(chain_index, contract): (ChainIndex, Contract)| {
        let own = deal
            .history
            .entries()
            .iter()
            .filter(|entry| entry.contract == contract.id && entry.sender == Some(deal.me));
        let heights: Vec<u64> = own.map(|entry| entry.stamp.height).collect();
        (chain_index, contract, heights)
    };
    let contracts: Vec<_> = deal
        .contracts()
        .filter(|(chain_index, _)| has_fees(*chain_index) && deal.has_played())
        .map(with_heights)
        .collect();
    if contracts.is_empty() {
        return agent.set_phase(id, Phase::Finished);
    }
    deal.writing = Some(Writing::Fees);
    agent.effects.push(Effect::ReadFees(id, contracts));
}

pub(crate) fn heard_fees(
    agent: &mut AgentState,
    id: DealId,
    fees: &[(ContractId, Option<Amount>)],
    references: Vec<Reference>,
) {
    let Some(deal) = agent.deals.get_mut(&id).filter(|deal| deal.writing == Some(Writing::Fees)) else {
        return;
    };
    let mut by_chain = BTreeMap::new();
    for &(contract, fee) in fees {
        let sum = by_chain.entry(deal.agreement.rules.sites()[contract].chain).or_insert(Some(Amount::ZERO));
        *sum = sum.zip(fee).and_then(|(sum, fee)| sum.checked_add(fee));
    }
    deal.fees = by_chain.into_iter().collect();
    deal.references = references;
    deal.writing = None;
    agent.set_phase(id, Phase::Finished);
}

fn end(agent: &mut AgentState, id: DealId, round: &mut Round) {
    let Ok(deal) = agent.deal(id) else { return };
    if is_worth_keeping(agent, deal) {
        round.archive.push(record::encode(deal));
    } else if deal.is_unattended {
        round.dropped.push(key_of(&deal.agreement));
    }
    agent.deals.entry(id).and_modify(|deal| deal.writing = Some(Writing::Ending));
    round.ended.push(id);
    agent.release(id);
}

/// What costs a stranger nothing leaves no record, or strangers could fill the disk.
fn is_worth_keeping(agent: &AgentState, deal: &LiveDeal) -> bool {
    if deal.is_unattended {
        let may_have_locked = deal.has_played() || deal.has_others_money() || deal.is_winding_down();
        return may_have_locked || !agent.has_stranger(deal);
    }
    let is_small = || deal.agreement.encoded().len() <= DECLINED_TERMS_BYTES;
    let is_from_peer = || !agent.is_stranger(&deal.agreement.keys[deal.proposer]);
    let was_offered = deal.proposer != deal.me && !deal.has_signed();
    !was_offered || (deal.phase != Phase::Expired && (is_small() || is_from_peer()))
}

fn act(agent: &mut AgentState, id: DealId, timings: &[Timing], round: &mut Round) {
    let Some(deal) = agent.deals.get_mut(&id) else { return };
    funds::release_spent(deal, &mut agent.chains);
    if let Some(committed) = deal.committed_bid(&agent.identity)
        && deal.bid.replace(committed).is_some_and(|given| given != committed)
    {
        deal.problem =
            "an earlier bid of this agent's reached the chain first, and it is the one that counts".into();
    }
    let mut in_flight = std::mem::take(&mut deal.in_flight);
    in_flight.retain(|flight| {
        let next_ms =
            deal.link_of(flight.contract).map_or(0, |link| agent.chains[link.chain_index].next_ms());
        let is_lost = flight.lost_ms.is_some_and(|lost_ms| next_ms >= lost_ms);
        !is_lost && !deal.history.states()[flight.contract].has(flight.action)
    });
    deal.in_flight = in_flight;

    let mut player = std::mem::take(&mut deal.player);
    let remembered = player.memory;
    let mut moves = deal.with_view(timings, |view| player.moves(&deal.agreement.rules, view));
    deal.player = player;
    moves.extend(unconfirmed::relays(deal, timings).into_iter().map(plain));
    let mut launched = Vec::new();
    for chosen in moves {
        let is_momentous = chosen.duty.discloses || chosen.then_crash;
        launched.extend(
            launch(deal, (&agent.identity, &agent.chains), chosen, timings).map(|call| (is_momentous, call)),
        );
    }
    if deal.in_flight.is_empty() {
        agent.unaffordable.remove(&id);
    }
    deal.player.memory.disclosed = deal.disclosures();
    let must_save = deal.player.memory != remembered;
    if must_save {
        round.saves.push(record::encode(deal));
    }
    agent.unsent += launched.len();
    for (is_momentous, (chain_index, queued)) in launched {
        if must_save && is_momentous {
            round.after_save.push((chain_index, queued))
        } else {
            agent.chains[chain_index].outbox.push(queued)
        }
    }
}

/// Sends `Settle` wherever something is due, even for a player that has halted, and names those contracts.
pub(crate) fn settle(agent: &mut AgentState, id: DealId) -> Vec<String> {
    let Some(deal) = agent.deals.get_mut(&id).filter(|deal| deal.phase == Phase::Active) else {
        return Vec::new();
    };
    let (rules, timings) = (deal.agreement.rules.clone(), deal.timings(&agent.chains, agent.now_ms));
    let wanted = deal.with_view(&timings, |view| rules.wanted(view));
    let mut contracts = Vec::new();
    for duty in wanted.into_iter().filter(|duty| duty.step == StepName::Settle) {
        contracts.push(rules.contract_name(duty.contract));
        if let Some((chain_index, queued)) =
            launch(deal, (&agent.identity, &agent.chains), plain(duty), &timings)
        {
            agent.unsent += 1;
            agent.chains[chain_index].outbox.push(queued);
        }
    }
    contracts
}

fn plain(duty: Duty) -> Move {
    Move { duty, forge_proof: false, then_crash: false }
}

/// Makes a move ready for its chain's outbox, unless it is in flight already.
fn launch(
    deal: &mut LiveDeal,
    (identity, chains): (&Identity, &Chains),
    chosen: Move,
    timings: &[Timing],
) -> Option<(ChainIndex, Queued)> {
    let (duty, agreement) = (&chosen.duty, deal.agreement.clone());
    let (contract, action) = (duty.contract, duty.call.action);
    if deal.in_flight.iter().any(|flight| (flight.contract, flight.action) == (contract, action)) {
        return None;
    }
    let chain_index = deal.link_of(contract)?.chain_index;
    tracing::debug!(deal = %agreement.id(), step = %duty.step, chain = agreement.rules.chain_name(contract), "sending");
    let (proof, gate) = (prove(deal, identity, &chosen)?, gate(deal, &chosen));
    let discloses = duty.discloses && !chosen.forge_proof;
    if deal.in_flight.is_empty() {
        // Most deals have one call in flight at a time, and there may be very many deals.
        deal.in_flight.reserve_exact(1);
    }
    deal.in_flight.push(InFlight { contract, action, discloses, lost_ms: None });
    deal.has_chosen_lock |= action.funds().is_some();
    if discloses && gate != Gate::Disclosure {
        deal.sent_out.add(action);
    }
    // Only a deviator sends past a deadline, and it means the chain to show that.
    let is_late = deal.timing_of(contract, timings).closed >= duty.deadline && gate != Gate::Repeat;
    // A soft contract takes a claim however late, and one with an open gate has nothing to give away.
    let is_late =
        is_late || (agreement.rules.is_soft(contract) && gate == Gate::Open && action.funds().is_none());
    let call = Outgoing {
        deadline_ms: if is_late { u64::MAX } else { agreement.clock().end_of(duty.deadline) },
        is_open: deal.history.accepted(contract) > 0,
        // These two are known only as it leaves.
        is_disclosed: false,
        set_aside: Amount::ZERO,
        saves: fees::saves(deal, chains, contract, action),
        contract: Contract { agreement, id: contract },
        call: chosen.duty.call,
        proof,
    };
    Some((chain_index, Queued { call, gate, then_crash: chosen.then_crash, reorgs: deal.reorgs }))
}

fn gate(deal: &LiveDeal, chosen: &Move) -> Gate {
    let (duty, action) = (&chosen.duty, chosen.duty.call.action);
    let toys_with_time = |deviation: &Deviation| {
        matches!(deviation, Deviation::Late(_) | Deviation::Stall(_) | Deviation::Random(_))
    };
    let is_overheard = || deal.agreement.rules.is_soft(duty.contract) && !deal.overheard.is_empty();
    let is_unseen = || !unconfirmed::is_shown(deal, action) && !is_overheard();
    match action {
        _ if duty.needs_reach() => Gate::Disclosure,
        _ if deal.player.deviations().iter().any(toys_with_time) => Gate::Open,
        _ if action.funds().is_some() => Gate::Lock,
        Action::Reveal { key } if deal.agreement.rules.key_owners()[key] == deal.me && is_unseen() => {
            Gate::Repeat
        }
        _ => Gate::Open,
    }
}

/// A move's secret and signatures, or `None` if the secret is not to be had.
#[deny(clippy::wildcard_enum_match_arm, reason = "a new action must say what it carries")]
fn prove(deal: &LiveDeal, identity: &Identity, chosen: &Move) -> Option<Proof> {
    let call = &chosen.duty.call;
    let has_proof = !call.signers.is_empty() || matches!(call.action, Action::Reveal { .. });
    let mut proof = if has_proof { deal.history.known_proof(call) } else { Proof::default() };
    if let Some(seen) =
        unconfirmed::proof_for(deal, call).filter(|seen| seen.signatures.len() > proof.signatures.len())
    {
        proof = seen.clone();
    }
    match call.action {
        Action::Reveal { .. } if !proof.secret.is_empty() => {}
        Action::Reveal { key } if deal.agreement.rules.key_owners()[key] == deal.me => {
            proof.secret = secrets::secret(identity, &deal.agreement, deal.secrets, key)?.to_vec();
        }
        Action::Reveal { key } => {
            let overheard = deal.overheard.iter().filter(|(known, _)| *known == key);
            proof.secret.extend(overheard.flat_map(|(_, secret)| secret));
        }
        Action::Commit { .. } => proof = deal.envelope(identity).commit(deal.bid?),
        // To win a lot on a chain that is gone would cost the price, and not to open costs only the premium.
        Action::Open { .. } if deal.lacks_chain || !deal.forgotten.is_empty() => return None,
        Action::Open { .. } => proof = deal.envelope(identity).open(deal.committed_bid(identity)?),
        // These carry signatures at most.
        Action::Lock { .. }
        | Action::Deposit
        | Action::EscrowPremium { .. }
        | Action::RedemptionPremium { .. }
        | Action::Vote { .. }
        | Action::Transfer { .. }
        | Action::Bid { .. }
        | Action::Settle
        | Action::OpeningPremium { .. }
        | Action::LevelPremium { .. }
        | Action::LevelVote { .. }
        | Action::Timeout { .. } => {}
    }
    if proof.signatures.len() < call.signers.len() {
        deal.agreement.countersign(identity.signing_key(), call.action, &mut proof);
    }
    if chosen.forge_proof {
        proof.forge();
    }
    Some(proof)
}

/// When next to look at a deal on account of one chain.
fn next_timer(deal: &LiveDeal, place: usize, timing: Timing, chains: &Chains) -> Option<u64> {
    let (chain_index, clock) = (deal.links[place].chain_index, deal.agreement.clock());
    if deal.phase != Phase::Active {
        let is_ending = deal.giving_up.is_some() || deal.is_winding_down();
        return Some(if is_ending { 0 } else { deal.expiry_ms().saturating_add(1) });
    }
    if timing.lands_by.is_none() {
        // Something may be held back until the chain is trusted again, which any block may bring about.
        return Some(0);
    }
    let step_over_ms = clock.end_of(timing.closed.saturating_add(1)).saturating_add(1);
    let may_stall = !deal.player.deviations().is_empty() && !timing.closing;
    let early_ms = if may_stall { chains[chain_index].block_interval_ms() } else { 0 };
    let boundary =
        (timing.closed < deal.agreement.rules.closing_step()).then(|| step_over_ms.saturating_sub(early_ms));
    let is_here = |flight: &&InFlight| {
        deal.link_of(flight.contract).is_some_and(|link| link.chain_index == chain_index)
    };
    deal.in_flight.iter().filter(is_here).filter_map(|flight| flight.lost_ms).chain(boundary).min()
}
