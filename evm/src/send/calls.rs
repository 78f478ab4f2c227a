//! Turns calls that fall due together into one transaction, sent once however often it is asked for.
//!
//! The deals contract passes over a call that fails, so a batch as a whole always succeeds and its estimate says
//! nothing. Each call is estimated by itself, but for a guarded one: an estimate would show its secret to the node.

use std::collections::BTreeMap;

use alloy_primitives::U256;
use earnest_core::Rejection;
use earnest_link::{NotSent, Sent};

use crate::assets::Token;
use crate::rpc::node_errors::{self, PoolRejection};
use crate::send::approval::Approvals;
use crate::send::gas::{self, Gas};
use crate::send::order::{Order, Purpose};
use crate::send::plan::{Payload, Planned};
use crate::send::sender::Turn;
use crate::{Error, Message, deployment};

/// Why a call was not sent, unless the fault ends the whole attempt.
pub(crate) fn not_sent(error: Error) -> Result<NotSent, Error> {
    Ok(match error {
        Error::Unreachable(_) | Error::Unsteady => return Err(error),
        Error::Rejected(Rejection::PastDeadline) => NotSent::TooLate,
        Error::Rejected(Rejection::AlreadyDone) => NotSent::AlreadyDone,
        Error::Rejected(rejection) => NotSent::Rejected(rejection),
        Error::FeeTooHigh => NotSent::FeeTooHigh,
        Error::ShortOfCoin { .. } | Error::ShortOfToken { .. } => NotSent::ShortOfMoney,
        Error::Refused { message, .. }
            if PoolRejection::of(&message) == Some(PoolRejection::Unaffordable) =>
        {
            NotSent::ShortOfMoney
        }
        other => NotSent::Other(other.to_string()),
    })
}

impl Turn<'_> {
    /// The gas that a message takes. It fails if the message would revert. `bound` is more than it should take.
    pub(crate) async fn estimate(&self, message: &Message, bound: u64) -> Result<u64, Error> {
        let account = self.sender.policy.account;
        let estimates = self.alive.ask(|rpc| async move { rpc.estimate_gas(account, message).await }).await?;
        Ok(gas::choose(&estimates, bound))
    }

    /// Whether a call is still to be sent. It fails if the call is late, done or out of turn.
    async fn is_to_send(&mut self, call: &Planned) -> Result<bool, Error> {
        if self.outbox.pursues(|message| call.is_carried_by(message), (call.saves, call.set_aside)) {
            return Ok(false);
        }
        let (address, code, id) = (call.address, call.code(), call.id);
        if call.is_judged_by_status() {
            let asked =
                self.alive.ask(|rpc| async move { deployment::status(&rpc, address, code, id, None).await });
            match asked.await {
                Ok(all) if all.iter().all(|status| call.is_done(*status)) => {
                    return Err(Rejection::AlreadyDone.into());
                }
                // An estimate judges the rest, and may come from a node that is further on.
                Ok(all)
                    if (call.is_guarded || call.pulled().is_some())
                        && !all.iter().any(|own| call.is_in_turn(*own)) =>
                {
                    let why =
                        if call.is_guarded { Rejection::NotLocked } else { Rejection::PremiumNotInForce };
                    return Err(why.into());
                }
                Err(error) if call.is_guarded || call.action.funds().is_some() => return Err(error),
                _ => {}
            }
        }
        if call.deadline_ms.is_some_and(|deadline_ms| self.alive.earliest_ms() > deadline_ms) {
            return Err(Rejection::PastDeadline.into());
        }
        Ok(true)
    }

    /// Estimates a call in its `netted` form if it has one that the contract would take, and otherwise drops that form.
    /// A claim goes out even if no endpoint will estimate it.
    async fn estimate_call(
        &self,
        call: &Planned,
        netted: &mut Option<Message>,
    ) -> Result<Option<u64>, Error> {
        let bound = self.sender.prices().gas(call.cost() + Planned::spare(&[call]));
        if let Some(message) = netted {
            match self.estimate(message, bound).await {
                Err(Error::Refused { .. }) => *netted = None,
                estimated => return estimated.map(Some),
            }
        }
        let is_claim = call.saves > 0 && call.deadline_ms.is_some() && call.action.funds().is_none();
        match self.estimate(&Planned::message(&[call]).ok_or(Error::Unsteady)?, bound).await {
            Err(error)
                if is_claim
                    && !matches!(&error, Error::Refused { message, .. } if node_errors::is_revert(message)) =>
            {
                Ok(None)
            }
            estimated => estimated.map(Some),
        }
    }

    /// Sends those of some calls that are in time, would be accepted, and are not on their way. They must fit together.
    /// A lock goes only to the right code.
    pub(crate) async fn send_calls(&mut self, calls: &[&Planned]) -> Result<Vec<Sent>, Error> {
        let Some(first) = calls.first() else { return Ok(Vec::new()) };
        let (address, code, is_lock) = (first.address, first.code(), first.action.funds().is_some());
        if is_lock
            && let Err(error) =
                self.alive.ask(|rpc| async move { deployment::verify_code(&rpc, address, code).await }).await
        {
            return Ok(vec![Err(not_sent(error)?); calls.len()]);
        }
        let mut answers: Vec<Sent> = vec![Ok(()); calls.len()];

        // The calls that pull one token share its approval, and each other call stands alone.
        let mut groups: BTreeMap<Result<usize, Token>, Vec<usize>> = BTreeMap::new();
        for (place, call) in calls.iter().enumerate() {
            match self.is_to_send(call).await {
                Ok(true) => groups
                    .entry(call.pulled().map_or(Ok(place), |(token, _)| Err(token)))
                    .or_default()
                    .push(place),
                Ok(false) => {}
                Err(error) => answers[place] = Err(not_sent(error)?),
            }
        }
        let mut netted = match &first.payload {
            Payload::Part(_, step) if calls.len() == 1 => step.netted(address),
            _ => None,
        };
        let (mut chosen, mut approvals) = (Vec::new(), Vec::new());
        for (key, places) in groups {
            let mut is_blind = first.is_guarded;
            if let Err(token) = key {
                let amounts =
                    places.iter().filter_map(|&place| calls[place].pulled()).map(|(_, amount)| amount);
                match Approvals::needed(self, token, amounts.fold(U256::ZERO, U256::saturating_add), address)
                    .await
                {
                    // No node can estimate a lock before its approval is mined.
                    Ok(needed) => {
                        is_blind = needed.is_some();
                        approvals.extend(needed);
                    }
                    Err(error) => {
                        let why = not_sent(error)?;
                        places.iter().for_each(|&place| answers[place] = Err(why.clone()));
                        continue;
                    }
                }
            }
            for place in places {
                match if is_blind { Ok(None) } else { self.estimate_call(calls[place], &mut netted).await } {
                    Ok(estimate) => chosen.push((place, estimate)),
                    Err(error) => answers[place] = Err(not_sent(error)?),
                }
            }
        }

        let batch = Vec::from_iter(chosen.iter().map(|&(place, _)| calls[place]));
        let Some(message) = Planned::message(&batch).map(|message| netted.unwrap_or(message)) else {
            return Ok(answers);
        };
        if chosen.iter().any(|(_, estimate)| estimate.is_none()) {
            self.sender.measure_gas(&self.alive).await;
        }
        let prices = self.sender.prices().for_bytes(message.data.len() / batch.len());
        let each =
            chosen.iter().map(|&(place, estimate)| estimate.unwrap_or(prices.gas(calls[place].cost())));
        let gas = Gas::around(each.fold(0, u64::saturating_add), prices.gas(Planned::spare(&batch)));
        // A secret that ran out of gas would be public, and would have claimed nothing.
        let gas = if first.is_guarded { gas.unmeasured() } else { gas };
        let gas = Gas {
            least: if approvals.is_empty() {
                gas.least
            } else {
                gas.limit.min(gas.expected.saturating_mul(2))
            },
            ..gas
        };
        let deadlines = batch.iter().map(|call| call.deadline_ms);
        let order = Order {
            due_ms: deadlines.clone().flatten().min(),
            deadline_ms: deadlines.collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().max()),
            // A deal's calls save the same money.
            saves: batch.iter().map(|call| call.saves).max().unwrap_or(0),
            set_aside: batch.iter().map(|call| call.set_aside).max().unwrap_or(0),
            deals: batch.iter().map(|call| call.deal.0.into()).collect(),
            ..Order::plain(message, if is_lock { Purpose::Lock } else { Purpose::Call }, gas)
        };
        let bound_ms = self.sender.policy.inclusion_bound_ms;
        let send_by_ms =
            order.due_ms.filter(|_| first.is_guarded).map(|due_ms| due_ms.saturating_sub(bound_ms));
        let mut orders = Vec::from_iter(approvals.iter().flat_map(|needed| needed.orders(&order)));
        orders.push(order);
        if let Err(error) = self.send(orders, send_by_ms).await {
            let why = not_sent(error)?;
            chosen.iter().for_each(|&(place, _)| answers[place] = Err(why.clone()));
        }
        Ok(answers)
    }
}
