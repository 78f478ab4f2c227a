//! The decisions that commit the agent: to sign, to play, to bid, to decline.
//!
//! Each is on disk before it takes effect, and runs to its end even if whoever asked has gone.

use std::{cmp::Ordering, collections::BTreeMap};

use earnest_core::{Amount, ContractId, DealId, Decimal, Deviation, Player, sign_terms};
use earnest_link::{Balance, ChainError, Contract, Preparation};
use earnest_proto::agent::v1::{Phase, Play};

use super::{policy::caps, secrets, share, unbacked, vet::vet};
use crate::{
    engine::{
        chains::ChainIndex,
        fees, funds,
        live_deal::{LiveDeal, Writing},
        messages::{Effect, Payment, Purpose, Reply, Task, Ticket},
        preparations,
        state::AgentState,
    },
    refusal::{Refusal, printable},
    store::{record, tables::Change},
};

/// How the agent is to play a deal.
#[derive(Default)]
pub(crate) struct Intent {
    deviations: Vec<Deviation>,
    bid: Option<Amount>,
}

impl Intent {
    pub(crate) fn read(deal: &LiveDeal, play: Option<Play>, allow_deviations: bool) -> Result<Self, Refusal> {
        let play = play.unwrap_or_default();
        if !play.deviations.is_empty() && !allow_deviations {
            return Err(Refusal::DeviationsNotAllowed);
        }
        let parse =
            |text: &String| Deviation::parse(&deal.agreement.rules, deal.me, text).map_err(Refusal::bad);
        let deviations = play.deviations.iter().map(parse).collect::<Result<_, _>>()?;
        let bid = (!play.bid.is_empty()).then(|| parse_bid(deal, &play.bid)).transpose()?;
        Ok(Self { deviations, bid })
    }
}

/// No refusal repeats the bid, which may be a sealed one.
pub(crate) fn parse_bid(deal: &LiveDeal, text: &str) -> Result<Amount, Refusal> {
    let shape = deal.agreement.rules.deal();
    let Some(bidding) = shape.bidding().filter(|bidding| bidding.is_bidder(deal.me)) else {
        return Err(Refusal::bad("only a bidder in an auction can bid"));
    };
    let asset = &shape.assets[bidding.asset];
    let bid = text.parse().and_then(|bid: Decimal| bid.to_amount(asset.decimals));
    let bid = bid.map_err(|error| Refusal::bad(format!("the bid {error}")))?;
    let nearest = bidding.nearest(bid);
    let limit = match bid.cmp(&nearest) {
        Ordering::Less => "below the reserve",
        Ordering::Equal => return Ok(bid),
        Ordering::Greater => "above the ceiling",
    };
    Err(Refusal::bad(format!("the bid is {limit} of {} {}", nearest.decimal(asset.decimals), asset.symbol)))
}

/// Who wants a deal signed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Origin {
    Acceptance(Ticket),
    Proposal(Ticket),
    Policy,
}

/// A deal that is being signed: its balances are read, its contracts are checked, and it is written.
struct Attempt {
    origin: Origin,
    intent: Intent,
    /// The contracts for which chains may be keeping coins.
    prepared: Vec<(ChainIndex, Contract)>,
    signature: Option<[u8; 64]>,
}

/// What waits for fresh balances.
enum Spending {
    Signature(DealId),
    Bid(Ticket, DealId, Amount),
    Payment(Ticket, Payment),
}

#[derive(Default)]
pub(crate) struct Signing {
    attempts: BTreeMap<DealId, Attempt>,
    /// Each with the height from which a reading will do, on each of its chains.
    unfunded: Vec<(Spending, Vec<(ChainIndex, u64)>)>,
    /// The attempts that have ended since the input came.
    pub(crate) outcomes: Vec<(DealId, Origin, Result<(), Refusal>)>,
}

impl Signing {
    pub(crate) fn under_way(&self) -> usize {
        self.attempts.len()
    }

    pub(crate) fn is_signing(&self, id: DealId) -> bool {
        self.attempts.contains_key(&id)
    }

    /// Begins to sign an offer that is in the agent's state.
    pub(crate) fn sign(&mut self, agent: &mut AgentState, id: DealId, intent: Intent, origin: Origin) {
        let result = match agent.deal(id) {
            Ok(_) if self.attempts.contains_key(&id) => {
                Err(Refusal::Overloaded("it is signing this deal already"))
            }
            Ok(deal) if deal.phase == Phase::Offered => {
                self.attempts.insert(id, Attempt { origin, intent, prepared: Vec::new(), signature: None });
                return self.await_balances(agent, id, Spending::Signature(id));
            }
            Ok(deal) if deal.has_signed() && !matches!(deal.phase, Phase::Rejected | Phase::Expired) => {
                Ok(())
            }
            Ok(deal) => Err(Refusal::wrong_phase(deal.phase, "accepted")),
            Err(refusal) => Err(refusal),
        };
        self.outcomes.push((id, origin, result));
    }

    fn end(&mut self, id: DealId, result: Result<(), Refusal>) {
        self.outcomes.extend(self.attempts.remove(&id).map(|attempt| (id, attempt.origin, result)));
    }

    fn await_balances(&mut self, agent: &mut AgentState, id: DealId, spending: Spending) {
        let height =
            |chain_index| (chain_index, agent.chains[chain_index].head.map_or(0, |head| head.height));
        let heights = agent.deal(id).map_or(Vec::new(), |deal| deal.chain_indexes().map(height).collect());
        self.fund(agent, spending, heights);
    }

    /// Goes on with a spending if its balances are fresh, and otherwise has them read.
    fn fund(&mut self, agent: &mut AgentState, spending: Spending, mut heights: Vec<(ChainIndex, u64)>) {
        heights.retain(|&(chain_index, height)| !agent.chains[chain_index].purse.was_read_since(height));
        for &(chain_index, _) in &heights {
            let chain = &mut agent.chains[chain_index];
            let Some((info, head)) = chain.info.as_ref().zip(chain.head) else {
                let refusal = chain.unavailable(chain.problem(0).unwrap_or_default());
                return self.refuse(agent, spending, refusal);
            };
            if chain.purse.begin_reading(head.height) {
                let account = info.account.clone();
                agent.ask(chain_index, Task::ReadBalances { account });
            }
        }
        match spending {
            _ if !heights.is_empty() => self.unfunded.push((spending, heights)),
            // A deal that the disk has forgotten may need the same money.
            Spending::Signature(_) | Spending::Payment(..) if agent.is_surveying => {
                self.unfunded.push((spending, heights))
            }
            Spending::Signature(id) => match unprepared(agent, id) {
                Ok(contracts) => {
                    self.attempts.entry(id).and_modify(|attempt| attempt.prepared = contracts.clone());
                    agent.effects.push(Effect::Prepare(id, contracts));
                }
                Err(refusal) => self.end(id, Err(refusal)),
            },
            Spending::Payment(ticket, payment) => {
                let set_aside = agent.check_searched(payment.chain_index).and_then(|()| {
                    funds::set_aside(&mut agent.chains[payment.chain_index], &payment.asset, payment.amount)
                });
                agent.reply(ticket, set_aside.map(Reply::SetAside));
            }
            Spending::Bid(ticket, id, amount) => {
                if let Err(refusal) = place_bid(agent, ticket, id, amount) {
                    agent.reply(ticket, Err(refusal));
                }
            }
        }
    }

    fn refuse(&mut self, agent: &mut AgentState, spending: Spending, refusal: Refusal) {
        match spending {
            Spending::Signature(id) => self.end(id, Err(refusal)),
            Spending::Bid(ticket, ..) | Spending::Payment(ticket, _) => agent.reply(ticket, Err(refusal)),
        }
    }

    pub(crate) fn heard_balances(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        balances: Result<Vec<Balance>, ChainError>,
    ) {
        let chain = &mut agent.chains[chain_index];
        let failure = balances.as_ref().err().map(|error| chain.unavailable(error));
        match balances.ok().zip(chain.info.as_ref()) {
            Some((amounts, info)) => {
                chain.purse.end_reading(info.known.assets.iter().map(|own| &own.symbol[..]).zip(amounts))
            }
            None => chain.purse.abandon_reading(),
        }
        for (spending, heights) in std::mem::take(&mut self.unfunded) {
            match failure.as_ref().filter(|_| heights.iter().any(|&(awaited, _)| awaited == chain_index)) {
                Some(refusal) => self.refuse(agent, spending, refusal.clone()),
                None => self.fund(agent, spending, heights),
            }
        }
    }

    /// Goes on with whatever has waited for the search for forgotten deals.
    pub(crate) fn go_on(&mut self, agent: &mut AgentState) {
        for (spending, heights) in std::mem::take(&mut self.unfunded) {
            self.fund(agent, spending, heights);
        }
    }

    pub(crate) fn heard_prepared(
        &mut self,
        agent: &mut AgentState,
        id: DealId,
        result: Result<Vec<(ContractId, Preparation)>, (ChainIndex, ChainError)>,
    ) {
        let prepared = result.map_err(|(chain_index, error)| match error {
            ChainError::Refused(why) => Refusal::Unfit { chain: agent.chains[chain_index].name.clone(), why },
            other => agent.chains[chain_index].unavailable(other),
        });
        let kept = prepared.and_then(|prepared| keep(agent, id, prepared));
        self.conclude(agent, id, kept);
    }

    /// Writes the deal with its signature, if all has gone well so far.
    fn conclude(&mut self, agent: &mut AgentState, id: DealId, so_far: Result<(), Refusal>) {
        let Some(attempt) = self.attempts.get_mut(&id) else { return };
        match so_far.and_then(|()| commit(agent, id, std::mem::take(&mut attempt.intent))) {
            Ok(signature) => attempt.signature = Some(signature),
            Err(refusal) => self.fail(agent, id, refusal),
        }
    }

    /// Ends an attempt, and frees whatever the chains have kept for it.
    fn fail(&mut self, agent: &mut AgentState, id: DealId, refusal: Refusal) {
        let prepared = self.attempts.get_mut(&id).map(|attempt| std::mem::take(&mut attempt.prepared));
        prepared
            .into_iter()
            .flatten()
            .for_each(|(chain_index, contract)| agent.ask(chain_index, Task::Forget(contract)));
        self.end(id, Err(refusal));
    }

    /// Lets the signature out, now that it is on disk. `may_have_played` says that an earlier process may have
    /// signed and played this very deal.
    pub(crate) fn written(
        &mut self,
        agent: &mut AgentState,
        id: DealId,
        result: Result<(), Refusal>,
        may_have_played: bool,
    ) {
        let signature =
            self.attempts.get(&id).and_then(|attempt| attempt.signature).filter(|_| result.is_ok());
        let Ok(deal) = agent.deal_mut(id) else { return self.fail(agent, id, Refusal::no_deal(id)) };
        deal.writing = None;
        deal.signatures[deal.me] = signature;
        if signature.is_some() {
            let phase = if deal.is_signed_by_all() { Phase::Active } else { Phase::Signed };
            let may_have_played = may_have_played && deal.proposer != deal.me;
            agent.set_phase(id, phase);
            if may_have_played {
                agent.fetch(&[id]);
            }
        } else {
            deal.bid = None;
            agent.release(id);
            agent.touch(id);
        }
        match result {
            Ok(()) => self.end(id, Ok(())),
            Err(refusal) => self.fail(agent, id, refusal),
        }
    }

    /// Sets money aside for a payment, by the same balances as a deal's.
    pub(crate) fn set_aside(&mut self, agent: &mut AgentState, ticket: Ticket, payment: Payment) {
        let heights =
            vec![(payment.chain_index, agent.chains[payment.chain_index].head.map_or(0, |head| head.height))];
        self.fund(agent, Spending::Payment(ticket, payment), heights);
    }

    /// Sets the agent's one bid in an auction that it has signed.
    pub(crate) fn bid(
        &mut self,
        agent: &mut AgentState,
        ticket: Ticket,
        id: DealId,
        text: &str,
    ) -> Result<(), Refusal> {
        let amount = parse_bid(agent.deal(id)?, text)?;
        self.await_balances(agent, id, Spending::Bid(ticket, id, amount));
        Ok(())
    }
}

/// The contracts that their chains must prepare, unless the deal would be refused in any case.
fn unprepared(agent: &mut AgentState, id: DealId) -> Result<Vec<(ChainIndex, Contract)>, Refusal> {
    let contracts = preparations::contracts(agent.deal(id)?);
    if contracts.iter().any(|(chain_index, _)| agent.chains[*chain_index].fees().is_some()) {
        vet(agent, agent.deal(id)?)?;
        if let Some(chain_index) =
            fees::Commitment::Deal.unaffordable(agent.deal(id)?, &agent.chains, |_| Amount::MAX)
        {
            let why = "at today's fees, taking its money out there would cost too much of it".into();
            return Err(Refusal::Unfit { chain: agent.chains[chain_index].name.clone(), why });
        }
        unbacked::make_way_for(agent, id)?;
        funds::check(agent.deal(id)?, &agent.chains)?;
    }
    Ok(contracts)
}

/// Takes what the chains have prepared. Only now is it known which whole coins the deal ties up, so one that the policy
/// signs is held against the caps again.
fn keep(agent: &mut AgentState, id: DealId, prepared: Vec<(ContractId, Preparation)>) -> Result<(), Refusal> {
    let deal = agent.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
    let with_coins = prepared.iter().find(|(_, own)| own.coins > Amount::ZERO);
    let chain = with_coins.map(|(contract, _)| deal.agreement.rules.chain_name(*contract).to_owned());
    let was_counted = deal.counted.is_some();
    agent.exposure.release(deal);
    preparations::keep(deal, prepared);
    let deal = agent.deal(id)?;
    let excess =
        chain.filter(|_| deal.is_unattended).and_then(|chain| Some((chain, caps::excess(agent, deal)?)));
    if was_counted {
        agent.count_exposure(id);
    }
    excess.map_or(Ok(()), |(chain, why)| {
        Err(Refusal::Unfit { chain, why: format!("with its whole coins, {why}") })
    })
}

/// Sets the deal's money and time aside, and writes it with the signature that is returned.
fn commit(agent: &mut AgentState, id: DealId, intent: Intent) -> Result<[u8; 64], Refusal> {
    let deal = agent.deal(id)?;
    if deal.phase != Phase::Offered {
        return Err(Refusal::wrong_phase(deal.phase, "accepted"));
    }
    vet(agent, deal)?;
    agent.check_recovered()?;
    unbacked::make_way_for(agent, id)?;
    let deal = agent.deal(id)?;
    let load = agent.load_of(deal);
    if !share::has_time(agent, deal) {
        return Err(Refusal::Overloaded(
            "it could not make this deal's calls in time, beside the others that may fall due then",
        ));
    }
    let deal = agent.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
    deal.bid = intent.bid;
    funds::reserve(deal, &mut agent.chains).inspect_err(|_| deal.bid = None)?;
    agent.workload.add(load);
    deal.load = Some(load);
    deal.player = Player::new(intent.deviations);
    deal.writing = Some(Writing::Signature);
    deal.problem.clear();

    // The record holds the signature. Memory, from which peers are answered, does not yet.
    let signature = sign_terms(agent.identity.signing_key(), id);
    deal.signatures[deal.me] = Some(signature);
    deal.phase = if deal.is_signed_by_all() { Phase::Active } else { Phase::Signed };
    let change = Change::Admit(record::encode(deal), secrets::single_use(&deal.agreement));
    deal.signatures[deal.me] = None;
    deal.phase = Phase::Offered;
    agent.count_exposure(id);
    agent.track(id);
    agent.write(change, Purpose::Signature(id));
    Ok(signature)
}

/// Writes a signed deal as active, if every signature is in.
pub(crate) fn activate(agent: &mut AgentState, id: DealId) {
    let is_ready = |deal: &&mut LiveDeal| {
        deal.phase == Phase::Signed && deal.is_signed_by_all() && deal.writing.is_none()
    };
    let Some(deal) = agent.deal_mut(id).ok().filter(is_ready) else { return };
    deal.writing = Some(Writing::Activation);
    deal.giving_up = None;
    deal.phase = Phase::Active;
    let record = record::encode(deal);
    deal.phase = Phase::Signed;
    agent.write(Change::Save(vec![record]), Purpose::Activation(id));
}

/// Starts to play a deal whose signatures are all on disk.
pub(crate) fn activated(agent: &mut AgentState, id: DealId) {
    let Some(deal) = agent.deal_mut(id).ok().filter(|deal| deal.writing == Some(Writing::Activation)) else {
        return;
    };
    deal.writing = None;
    if deal.phase == Phase::Signed {
        agent.set_phase(id, Phase::Active);
    }
}

/// Declines an offer that the agent has not signed.
pub(crate) fn reject(agent: &mut AgentState, id: DealId, reason: &str) -> Result<(), Refusal> {
    let deal = agent.deal_mut(id)?;
    match deal.phase {
        Phase::Rejected => return Ok(()),
        Phase::Offered if deal.writing.is_none() => {}
        _ => return Err(Refusal::wrong_phase(deal.phase, "rejected")),
    }
    deal.problem = if reason.is_empty() { "its user declined".into() } else { printable(reason) };
    agent.set_phase(id, Phase::Rejected);
    Ok(())
}

fn place_bid(agent: &mut AgentState, ticket: Ticket, id: DealId, amount: Amount) -> Result<(), Refusal> {
    let deal = agent.deal(id)?;
    let rules = &deal.agreement.rules;
    let (action, closes) =
        (rules.legs()[deal.me].action, rules.deal().bidding().map_or(0, |bidding| bidding.closes));
    let has_closed = deal.present_ms(&agent.chains, agent.now_ms) >= deal.agreement.clock().end_of(closes);
    // A sealed bidder whose premium is in can go on, if a restore has lost the bid that it meant to commit to.
    let has_closed = has_closed && !deal.may_still_lock_bid(&agent.chains, agent.now_ms);
    let wrong = |why: &str| Err(Refusal::WrongPhase(why.into()));
    match deal.bid {
        Some(bid) if bid == amount => {
            agent.reply(ticket, agent.summary(id));
            return Ok(());
        }
        Some(_) => return wrong("the agent has its bid already, and a bidder has only one"),
        None if !matches!(deal.phase, Phase::Signed | Phase::Active) => {
            return Err(Refusal::wrong_phase(deal.phase, "bid on"));
        }
        None if deal.writing.is_some() => return Err(Refusal::Overloaded("it is storing this deal")),
        None if !deal.is_synced() => return Err(Refusal::Overloaded("it is catching up with this deal")),
        None if deal.history.states().iter().any(|state| state.has(action)) => {
            return wrong("the agent has its bid already, and a bidder has only one");
        }
        None if has_closed => return wrong("bidding has closed"),
        None => agent.disk_trouble.clone().map_or(Ok(()), |why| Err(Refusal::Disk(why)))?,
    }
    let deal = agent.deals.get_mut(&id).ok_or_else(|| Refusal::no_deal(id))?;
    deal.bid = Some(amount);
    funds::reserve(deal, &mut agent.chains).inspect_err(|_| deal.bid = None)?;
    let change = Change::Save(vec![record::encode(deal)]);
    agent.count_exposure(id);
    agent.touch(id);
    agent.write_and_reply(change, ticket, agent.summary(id)?, true);
    Ok(())
}
