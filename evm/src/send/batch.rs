//! Puts calls to the deals contract that fall due together into one transaction.
//!
//! The contract passes over a call that fails, so a batch as a whole always succeeds and its estimate says nothing.
//! Each call is estimated by itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Funds, Rejection};

use crate::assets::Token;
use crate::part::calls::{self, MAX_BATCH_LEGS, MAX_BATCH_STEPS};
use crate::part::gas;
use crate::rpc::delivery::Cutoff;
use crate::rpc::types::Header;
use crate::send::approval::Approvals;
use crate::send::gas::{Gas, TOKEN_CALL_GAS, with_margin};
use crate::send::outbox::{Order, Outbox};
use crate::{Error, Message, Part, Rpc, Step};

/// geth refuses a transaction whose fee could pass one ether, as this does at 100 gwei.
const MOST_BATCH_GAS: u64 = 10_000_000;

/// A call to a part, before any gas or nonce is chosen.
pub(crate) struct Planned {
    pub(crate) part: Arc<Part>,
    pub(crate) action: Action,
    pub(crate) step: Step,
    /// The last block time at which it is accepted.
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) cutoff: Option<Cutoff>,
}

impl Planned {
    fn pulled_token(&self) -> Option<Token> {
        let is_pulled = self.action.funds() == Some(Funds::Asset) && !self.step.amount().is_zero();
        Some(self.part.layout.token).filter(|&token| is_pulled && token != Token::Coin)
    }

    /// Whether it may share a transaction with these. A lock that lacks money must hold up no claim, and a secret
    /// that is kept back no other call.
    pub(crate) fn fits_with(&self, batch: &[&Self]) -> bool {
        let kind = |call: &Self| (call.part.layout.address, call.action.funds().is_some(), call.cutoff);
        let all = [batch, &[self]].concat();
        // Each call's estimate may hold all the payouts that are due.
        let bound = |call: &&Self| {
            let approval = call.pulled_token().map_or(0, |_| TOKEN_CALL_GAS);
            with_margin(gas::for_call(&call.part.layout) + for_payouts(&[call])) + approval
        };
        batch.iter().all(|other| kind(other) == kind(self))
            && all.len() <= MAX_BATCH_STEPS
            && by_part(&all).len() <= MAX_BATCH_LEGS
            && all.iter().map(bound).sum::<u64>() + for_payouts(&all) <= MOST_BATCH_GAS
    }
}

/// Each part among these calls, with how many of them may pay something out.
fn by_part<'a>(calls: &[&'a Planned]) -> Vec<(&'a Part, u64)> {
    let mut parts = BTreeMap::new();
    for call in calls {
        parts.entry(call.part.id).or_insert((&*call.part, 0)).1 +=
            u64::from(gas::may_pay(&call.part.layout, call.action));
    }
    parts.into_values().collect()
}

/// The gas to allow for payouts, which can fall due or grow dearer after an estimate.
fn for_payouts(calls: &[&Planned]) -> u64 {
    let paying = by_part(calls).into_iter().filter(|(_, calls)| *calls > 0);
    paying.map(|(part, calls)| gas::for_payouts(&part.layout, calls)).sum()
}

/// The gas that must be left after these locks, for one more call to each part. What is allowed for payouts and
/// not used comes back.
fn to_finish(calls: &[&Planned]) -> u64 {
    let one_more = |(part, paying): (&Part, u64)| {
        gas::for_call(&part.layout) + if paying > 0 { 0 } else { gas::for_payouts(&part.layout, 1) }
    };
    by_part(calls).into_iter().map(one_more).sum()
}

/// Passes on the faults that end the whole attempt.
fn refusal(error: Error) -> Result<Option<Error>, Error> {
    if matches!(error, Error::Unreachable(_)) { Err(error) } else { Ok(Some(error)) }
}

/// Estimates a call in its `netted` form if it has one that the contract would take, and otherwise drops that form.
async fn estimate_alone(
    rpc: &Rpc,
    account: Address,
    call: &Planned,
    netted: &mut Option<Message>,
) -> Result<u64, Error> {
    if let Some(message) = netted {
        match rpc.estimate_gas(account, message, call.cutoff).await {
            Err(Error::Refused { .. }) => *netted = None,
            estimated => return estimated,
        }
    }
    rpc.estimate_gas(account, &Step::message(call.part.layout.address, &[&call.step]), call.cutoff).await
}

/// Sends those of `calls` that are in time, would be accepted, and are not on their way.
pub(super) async fn send(
    rpc: &Rpc,
    outbox: &mut Outbox,
    head: &Header,
    calls: &[&Planned],
) -> Result<Vec<Option<Error>>, Error> {
    let Some(first) = calls.first() else { return Ok(Vec::new()) };
    let (deals, account) = (first.part.layout.address, outbox.account());
    let pending = outbox.pending().filter(|message| message.to == Some(deals));
    let on_their_way: Vec<_> = pending.flat_map(|message| calls::carried_by(&message.data)).collect();
    let mut refusals: Vec<Option<Error>> = calls.iter().map(|_| None).collect();

    // The calls that pull one token share its approval, and each other call stands alone.
    let mut groups: BTreeMap<Result<usize, Token>, Vec<usize>> = BTreeMap::new();
    for (place, call) in calls.iter().enumerate() {
        if call.deadline_ms.is_some_and(|deadline_ms| head.time_ms() > deadline_ms) {
            refusals[place] = Some(Rejection::PastDeadline.into());
        } else if !on_their_way
            .iter()
            .any(|&(id, word)| id == call.part.id && calls::is_same_action(word, call.step.word))
        {
            groups.entry(call.pulled_token().map_or(Ok(place), Err)).or_default().push(place);
        }
    }
    let mut netted = first.step.netted(deals).filter(|_| calls.len() == 1);
    let (mut chosen, mut approvals, mut estimate) = (Vec::new(), Vec::new(), 0_u64);
    for (key, places) in groups {
        let mut approved_gas = None;
        if let Err(token) = key {
            let amount =
                places.iter().map(|&place| calls[place].step.amount()).fold(U256::ZERO, U256::saturating_add);
            let sample = Step::message(deals, &[&calls[places[0]].step]);
            match Approvals::needed(rpc, outbox, token, amount, &sample).await {
                Ok(needed) => {
                    approved_gas = needed.as_ref().map(|needed| needed.limits.lock);
                    approvals.extend(needed);
                }
                Err(error) => {
                    refusals[places[0]] = refusal(error)?;
                    places[1..].iter().for_each(|&place| {
                        refusals[place] = Some(Error::BadConfig("its token could not be approved"))
                    });
                    continue;
                }
            }
        }
        for place in places {
            let call = calls[place];
            let gas = match approved_gas {
                Some(gas) => Ok(gas),
                None => estimate_alone(rpc, account, call, &mut netted).await,
            };
            match gas {
                Ok(gas) => {
                    estimate = estimate.saturating_add(gas);
                    chosen.push(call);
                }
                Err(error) => refusals[place] = refusal(error)?,
            }
        }
    }
    if chosen.is_empty() {
        return Ok(refusals);
    }

    let (deadlines, spare) = (chosen.iter().map(|call| call.deadline_ms), for_payouts(&chosen));
    let order =
        Order {
            deadline_ms: deadlines.clone().collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().max()),
            first_deadline_ms: deadlines.flatten().min(),
            cutoff: first.cutoff,
            gas: Gas::Measured { estimate, spare },
            reserve_gas: first.action.funds().map(|_| to_finish(&chosen)),
            ..Order::plain(netted.unwrap_or_else(|| {
                Step::message(deals, &Vec::from_iter(chosen.iter().map(|call| &call.step)))
            }))
        };
    let after_approvals = with_margin(estimate).saturating_add(spare).saturating_add(to_finish(&chosen));
    for approval in
        approvals.iter().flat_map(|needed| needed.orders(&order, after_approvals)).collect::<Vec<_>>()
    {
        outbox.send(head, approval).await?;
    }
    outbox.send(head, order).await?;
    Ok(refusals)
}
