//! Calls before any gas or nonce is chosen, and which of them may share a transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_primitives::{Address, B256, U256};
use earnest_core::{Action, DealId, Funds};
use earnest_link::Outgoing;

use crate::assets::Token;
use crate::contract::{Code, SETTLED};
use crate::deployment::Status;
use crate::part::calls::{self, MAX_BATCH_LEGS, MAX_BATCH_STEPS};
use crate::part::gas::Shape;
use crate::part::layout::Form;
use crate::read::memory::Filing;
use crate::read::watched::{Held, WatchedContract};
use crate::send::gas::{self, APPROVAL, BURNT_TOKEN_PAYOUT, Cost, TOKEN_PULL, with_margin};
use crate::{Error, Leg, Message, Step};

/// geth refuses a transaction whose fee could pass one ether, as this does at 100 gwei.
const MOST_BATCH_GAS: u64 = 10_000_000;

/// Stands for a party's vote among the numbers of its secrets.
const VOTE: u8 = u8::MAX;

pub(crate) enum Payload {
    Swap(Arc<Leg>, Message),
    Part(Shape, Step),
}

pub(crate) struct Planned {
    pub(crate) deal: DealId,
    /// The leg's id, and the deployment that holds it.
    pub(crate) id: B256,
    pub(crate) address: Address,
    pub(crate) action: Action,
    pub(crate) payload: Payload,
    /// The last block time at which it is accepted.
    pub(crate) deadline_ms: Option<u64>,
    /// Whether it must be in no request unless it is sure to land by then.
    pub(crate) is_guarded: bool,
    pub(crate) saves: u128,
    pub(crate) set_aside: u128,
}

/// Where it is noted that the secret or vote of a call has gone out, if that is the account's own. Anyone else can
/// have it only because it is public. A hashkey is out for all a deal's parts at once.
pub(crate) fn own_secret(
    to: &WatchedContract,
    Outgoing { call, .. }: &Outgoing,
    account: Address,
) -> Option<(Filing, u8)> {
    let number = match call.action {
        Action::Reveal { key } => key.try_into().ok()?,
        action => action.voter().map(|_| VOTE)?,
    };
    if let Held::Swap(leg) = &to.held {
        return (leg.leader(number) == account).then_some((to.filing, number));
    }
    let terms = &to.contract.agreement;
    let me = terms.party_with_account(terms.rules.sites().get(to.contract.id)?.chain, account.as_slice())?;
    call.signers.iter().eq([me]).then_some((Filing { id: to.deal().0.into(), ..to.filing }, number))
}

impl Planned {
    pub(crate) fn of(to: &WatchedContract, outgoing: &Outgoing, is_guarded: bool) -> Result<Self, Error> {
        let (Outgoing { call, proof, .. }, terms) = (outgoing, &to.contract.agreement);
        let deadline = terms.rules.demand(to.contract.id, call.action, &call.signers)?.deadline;
        if is_guarded {
            // No node will be asked whether it would be accepted.
            terms.verify(to.contract.id, call, proof)?;
        }
        Ok(Self {
            deal: to.deal(),
            id: to.id(),
            address: to.address,
            action: call.action,
            payload: match &to.held {
                Held::Swap(leg) => Payload::Swap(leg.clone(), leg.message(to.address, call, proof)?),
                Held::Deals(part) => Payload::Part(Shape::of(&part.layout), part.step(call, proof)?),
            },
            deadline_ms: (call.action != Action::Settle).then(|| terms.clock().end_of(deadline)),
            is_guarded,
            saves: outgoing.saves.units(),
            set_aside: outgoing.set_aside.units(),
        })
    }

    pub(super) fn code(&self) -> Code {
        if let Payload::Swap(leg, _) = &self.payload { leg.code() } else { Code::Deals }
    }

    /// The message that makes these calls, which fit together.
    pub(super) fn message(batch: &[&Self]) -> Option<Message> {
        let mut steps = Vec::new();
        for call in batch {
            match &call.payload {
                Payload::Swap(_, message) => return Some(message.clone()),
                Payload::Part(_, step) => steps.push(step),
            }
        }
        Some(Step::message(batch.first()?.address, &steps))
    }

    pub(super) fn is_carried_by(&self, message: &Message) -> bool {
        match &self.payload {
            Payload::Swap(_, own) => own == message,
            Payload::Part(_, step) => {
                let is_same =
                    |&(id, word): &(B256, U256)| id == self.id && calls::is_same_action(word, step.word);
                message.to == Some(self.address) && calls::carried_by(&message.data).iter().any(is_same)
            }
        }
    }

    /// Whether its leg's status says anything about it. Otherwise only an estimate can.
    pub(super) fn is_judged_by_status(&self) -> bool {
        match (&self.payload, self.action) {
            (Payload::Swap(..), _) | (_, Action::Reveal { .. }) => true,
            (Payload::Part(shape, _), action) => action.voter().is_some() && shape.form == Form::Tree,
        }
    }

    pub(super) fn is_done(&self, status: Status) -> bool {
        match (&self.payload, status) {
            (Payload::Swap(leg, _), Status::Moves(moves)) => {
                leg.moves_before(self.action).map_or(moves >= SETTLED, |before| moves % SETTLED > before)
            }
            _ => status.has(self.action),
        }
    }

    /// Whether the moves that must come first have been made.
    pub(super) fn is_in_turn(&self, status: Status) -> bool {
        match (&self.payload, status) {
            (Payload::Swap(leg, _), Status::Moves(moves)) => {
                leg.moves_before(self.action).is_none_or(|before| before == moves)
            }
            _ => true,
        }
    }

    /// The token that it makes the contract pull, and how much.
    pub(super) fn pulled(&self) -> Option<(Token, U256)> {
        let (token, amount) = match &self.payload {
            Payload::Swap(leg, _) => (Token::at(leg.token), U256::from(*leg.amounts.first()?)),
            Payload::Part(shape, step) => (shape.token, step.amount()),
        };
        (self.action.funds() == Some(Funds::Asset) && token != Token::Coin && !amount.is_zero())
            .then_some((token, amount))
    }

    /// Its gas, for when no node can be asked.
    pub(super) fn cost(&self) -> Cost {
        match &self.payload {
            Payload::Swap(leg, _) => gas::for_move(leg, self.action),
            Payload::Part(shape, _) => shape.for_call() + TOKEN_PULL * u64::from(self.pulled().is_some()),
        }
    }

    /// The gas to allow for tokens and payouts, which can fall due or grow dearer after an estimate.
    pub(super) fn spare(batch: &[&Self]) -> Cost {
        let (mut parts, mut spare) = (BTreeMap::new(), Cost::default());
        for call in batch {
            match &call.payload {
                Payload::Swap(leg, _) => return gas::spare_for_move(leg),
                Payload::Part(shape, _) => {
                    parts.entry(call.id).or_insert((shape, 0)).1 += u64::from(shape.may_pay(call.action))
                }
            }
            spare = spare + BURNT_TOKEN_PAYOUT * u64::from(call.pulled().is_some());
        }
        parts.into_values().fold(spare, |spare, (shape, paying)| spare + shape.for_payouts(paying))
    }

    /// Whether it may share a transaction with these. A lock that lacks money must hold up no claim, and a secret
    /// that is kept back no other call.
    pub(crate) fn fits_with(&self, batch: &[&Self]) -> bool {
        let kind = |call: &Self| {
            (call.address, call.action.funds().is_some(), call.deadline_ms.filter(|_| call.is_guarded))
        };
        let all = [batch, &[self]].concat();
        // Each call's estimate may hold all the payouts that are due.
        let bound = |call: &&Self| with_margin((call.cost() + Self::spare(&[call]) + APPROVAL * 2).gas);
        batch.is_empty()
            || self.code() == Code::Deals
                && batch.iter().all(|other| kind(other) == kind(self))
                && all.len() <= MAX_BATCH_STEPS
                && BTreeMap::from_iter(all.iter().map(|call| (call.id, ()))).len() <= MAX_BATCH_LEGS
                && all.iter().map(bound).sum::<u64>() + Self::spare(&all).gas <= MOST_BATCH_GAS
    }
}
