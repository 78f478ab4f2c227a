//! A client's one way to send: in turn, and with care for the secrets that are its own.

use std::sync::Arc;

use alloy_primitives::Address;
use earnest_core::{Action, Rejection};
use earnest_link::{NotSent, Outgoing};
use tokio::sync::Mutex;

use crate::read::memory::{Filing, Memory};
use crate::read::subject::Subject;
use crate::rpc::delivery::Cutoff;
use crate::send::batch::Planned;
use crate::send::intent::Intent;
use crate::{Caller, Error, Part};

/// Stands for a party's vote among the numbers of its secrets.
const VOTE: u8 = u8::MAX;

pub(crate) struct Sender {
    pub(crate) account: Address,
    pub(crate) caller: Arc<Mutex<Caller>>,
    pub(crate) memory: Memory,
    pub(crate) inclusion_bound_ms: u64,
}

/// How the disclosure of a hashkey or vote is filed: by deal, since it is out for all the deal's parts at once.
pub(crate) fn disclosure(leg: &Subject, action: Action) -> Option<(Filing, u8)> {
    let number = match action {
        Action::Reveal { key } => key.try_into().ok()?,
        _ => action.voter().map(|_| VOTE)?,
    };
    Some((Filing { id: leg.deal().0.into(), ..leg.filing }, number))
}

pub(crate) fn reason(error: &Error) -> NotSent {
    match error {
        Error::Rejected(Rejection::PastDeadline) => NotSent::TooLate,
        Error::Rejected(Rejection::AlreadyDone) => NotSent::AlreadyDone,
        Error::Rejected(rejection) => NotSent::Rejected(*rejection),
        _ => NotSent::Other(error.to_string()),
    }
}

impl Sender {
    pub(crate) async fn send(&self, intent: Intent) -> Result<(), Error> {
        let own_secret = intent.own_secret(self.account).map(|round| (Filing::of(&intent.leg), round));
        self.caller.lock().await.send(intent).await?;
        self.note_disclosed(own_secret).await;
        Ok(())
    }

    async fn note_disclosed(&self, secret: Option<(Filing, u8)>) {
        if let Some((filing, number)) = secret {
            self.memory.note_disclosed(filing, number);
            self.memory.save().await;
        }
    }

    /// As [`Sender::send`], but a secret that only this account knows goes out only with an inclusion bound
    /// left before its deadline. One that is out already is tried until the deadline.
    pub(crate) async fn send_timely(&self, intent: Intent) -> Result<(), Error> {
        let intent = match intent.own_secret(self.account) {
            None => intent,
            Some(round) if self.memory.is_disclosed(Filing::of(&intent.leg), round) => intent.with_margin(0),
            Some(_) => intent.with_margin(self.inclusion_bound_ms),
        };
        self.send(intent).await
    }

    /// The hashkey or vote of this account's own that a call would give out for the first time, if any.
    fn undisclosed(&self, leg: &Subject, Outgoing { call, .. }: &Outgoing) -> Option<(Filing, u8)> {
        let (terms, site) =
            (&leg.contract.agreement, leg.contract.agreement.rules.sites().get(leg.contract.id)?);
        let me = terms.party_with_account(site.chain, self.account.as_slice())?;
        disclosure(leg, call.action).filter(|&(filing, number)| {
            call.signers.iter().eq([me]) && !self.memory.is_disclosed(filing, number)
        })
    }

    fn plan(&self, (leg, part, outgoing): &PartCall<'_>) -> Result<Planned, Error> {
        let is_timely = outgoing.deadline_ms != u64::MAX;
        let (Outgoing { call, proof, .. }, terms) = (outgoing, &leg.contract.agreement);
        let deadline = terms.rules.demand(leg.contract.id, call.action, &call.signers)?.deadline;
        let deadline_ms = (call.action != Action::Settle).then(|| terms.clock().end_of(deadline));
        // Told so, the agent tries again at each block, and so at once if that call's block is replaced.
        let trail = self.memory.trail(leg.id());
        let mut made = trail.found().filter_map(|logged| leg.read(&logged.action));
        if deadline_ms.is_some() && made.any(|(_, made, _)| made.action == call.action) {
            return Err(Rejection::AlreadyDone.into());
        }
        let guarded_ms = deadline_ms.filter(|_| is_timely && self.undisclosed(leg, outgoing).is_some());
        let cutoff = guarded_ms
            .map(|last_ms| Cutoff { first_ms: last_ms.saturating_sub(self.inclusion_bound_ms), last_ms });
        Ok(Planned {
            part: Arc::clone(part),
            action: call.action,
            step: part.step(call, proof)?,
            deadline_ms,
            cutoff,
        })
    }

    /// Sends calls to the deals contract in as few transactions as may be, with the same care for secrets.
    /// The result has the reason for each that was not sent.
    pub(crate) async fn send_together(&self, calls: &[PartCall<'_>]) -> Result<Vec<Option<NotSent>>, Error> {
        let mut refusals = vec![None; calls.len()];
        let mut waiting: Vec<usize> = (0..calls.len()).collect();
        while !waiting.is_empty() {
            // Planned afresh for each transaction, since the last may have disclosed a secret.
            let (mut places, mut batch) = (Vec::new(), Vec::<Planned>::new());
            for place in std::mem::take(&mut waiting) {
                match self.plan(&calls[place]) {
                    Ok(call) if batch.is_empty() || call.fits_with(&Vec::from_iter(&batch)) => {
                        places.push(place);
                        batch.push(call);
                    }
                    Ok(_) => waiting.push(place),
                    Err(error) => refusals[place] = Some(reason(&error)),
                }
            }
            if batch.is_empty() {
                break;
            }
            let sent = self.caller.lock().await.send_batch(&Vec::from_iter(&batch)).await;
            if let Err(error @ Error::Unreachable(_)) = sent {
                return Err(error);
            }
            for (within, &place) in places.iter().enumerate() {
                let error = sent.as_ref().map_or_else(Some, |each| each.get(within)?.as_ref());
                refusals[place] = error.map(reason);
                if error.is_none() {
                    self.note_disclosed(self.undisclosed(calls[place].0, calls[place].2)).await;
                }
            }
        }
        Ok(refusals)
    }
}

/// A call, with the part that it goes to.
pub(crate) type PartCall<'a> = (&'a Subject, &'a Arc<Part>, &'a Outgoing);
