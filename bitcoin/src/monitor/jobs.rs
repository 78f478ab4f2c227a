//! What there is to get mined, in what order, and what the pool must be asked for it.

use std::collections::BTreeSet;

use bitcoin::{Amount, OutPoint, Txid};
use earnest_core::Action;
use earnest_link::{NotSent, Outgoing, fees::SAFETY_HEADROOM};

use super::{
    LegId, Monitor,
    bidding::{Claim, Template, Want},
    id_of,
    leg::{LegMonitor, LockState},
    replacements::Replacements,
};
use crate::{
    error::not_sent,
    leg::{scripts::SECRET, spending::claimed_level},
};

/// One transaction to look after.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Job {
    /// The lock of a level, which was confirmed before a reorg.
    Restore(LegId, usize),
    Claim(LegId, Action),
    /// The claim that follows from a lock whose terms are lost.
    Stray(OutPoint),
    Cancel(LegId),
    Lock(LegId),
    Payment(Txid),
}

impl Job {
    pub(crate) fn leg(self) -> Option<LegId> {
        match self {
            Self::Restore(id, _) | Self::Claim(id, _) | Self::Cancel(id) | Self::Lock(id) => Some(id),
            Self::Stray(_) | Self::Payment(_) => None,
        }
    }

    /// Whether it does no harm on a view of the chain that is out of date.
    pub(crate) fn is_rescue(self) -> bool {
        matches!(self, Self::Claim(..) | Self::Stray(_))
    }
}

#[derive(Default)]
pub(crate) struct Questions {
    /// Who spends these?
    pub(crate) outputs: BTreeSet<OutPoint>,
    /// Who spends these, and who spends that one's first output?
    pub(crate) coins: BTreeSet<OutPoint>,
    /// Are these there?
    pub(crate) sent: BTreeSet<Txid>,
}

fn ended() -> NotSent {
    not_sent("its deal has ended")
}

impl Monitor {
    pub(super) fn leg(&self, id: LegId) -> Result<&LegMonitor, NotSent> {
        self.legs.get(&id).ok_or_else(ended)
    }

    pub(super) fn leg_mut(&mut self, id: LegId) -> Result<&mut LegMonitor, NotSent> {
        self.legs.get_mut(&id).ok_or_else(ended)
    }

    /// Takes a call from the agent, unless no transaction can express it. It is refused as the contract would.
    pub(crate) fn order(&mut self, outgoing: &Outgoing) -> Result<Job, NotSent> {
        let (Outgoing { contract, call, proof, .. }, id) = (outgoing, id_of(&outgoing.contract));
        let (leg, terms) = (self.leg_mut(id)?, &contract.agreement);
        terms.verify(contract.id, call, proof).map_err(NotSent::Rejected)?;
        let demand =
            terms.rules.demand(contract.id, call.action, &call.signers).map_err(NotSent::Rejected)?;
        if demand.sender.is_none() || demand.sender != leg.role().map(|role| leg.leg.parties[role]) {
            return Err(not_sent("it takes another party's key"));
        } else if call.amount != demand.amount {
            return Err(not_sent("its amount is not the one that the terms state"));
        } else if leg.has_mined(call.action) {
            return Err(NotSent::AlreadyDone);
        }
        let is_lock = leg.own_lock() == Some(call.action);
        let may_be_late = outgoing.deadline_ms == u64::MAX || (outgoing.is_disclosed && !is_lock);
        let saves = outgoing.saves.units().try_into().map_or(Amount::MAX_MONEY, Amount::from_sat);
        leg.is_lock_wanted |= is_lock;
        leg.place(call.action, proof.secret.as_slice().try_into().ok(), may_be_late, saves);
        Ok(if is_lock { Job::Lock(id) } else { Job::Claim(id, call.action) })
    }

    /// Drops a lock or a secret that the node has never had. It is the agent's to decide on again, by the time that it
    /// then is.
    pub(crate) fn drop_unsent(&mut self, id: LegId) {
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.record.orders.retain(|order| {
                order.sent.is_out || (order.may_be_late && claimed_level(order.action).is_some())
            });
        }
    }

    /// The nearest deadline first.
    pub(crate) fn jobs(&self) -> Vec<Job> {
        let mut jobs = Vec::new();
        for (&id, leg) in self.legs.iter().filter(|(_, leg)| leg.record.is_read && leg.own.is_some()) {
            // A deposit comes before the escrow that spends it.
            let undone = (0..2).filter(|&level| leg.undone(level).is_some());
            jobs.extend(undone.map(|level| (u64::from(level == 0), Job::Restore(id, level))));
            // A node that has just started shows its old tip as the present. Only the agent has other clocks to tell
            // by, so a secret goes out at its word alone.
            let claims =
                leg.claims().filter(|order| !leg.would_disclose(order) && !leg.has_mined(order.action));
            jobs.extend(claims.map(|order| (leg.deadline_ms(order.action), Job::Claim(id, order.action))));
            if let Some(lock) =
                leg.own_lock().filter(|&lock| leg.record.lock != LockState::Void && !leg.has_mined(lock))
            {
                match self.is_overdue(leg) {
                    true => jobs.push((leg.deadline_ms(lock), Job::Cancel(id))),
                    false => jobs.extend(leg.order(lock).map(|_| (leg.deadline_ms(lock), Job::Lock(id)))),
                }
            }
        }
        jobs.extend(
            self.strays.iter().map(|stray| (stray.hint.level.timeout_ms(), Job::Stray(stray.lock()))),
        );
        jobs.sort_unstable();
        let payments = self.waiting_payments().map(|payment| Job::Payment(payment.id));
        jobs.into_iter().map(|(_, job)| job).chain(payments).collect()
    }

    pub(crate) fn questions(&mut self) -> Questions {
        let mut questions = Questions::default();
        for leg in self.legs.values().filter(|leg| leg.is_tracked && leg.record.trail.secret.is_none()) {
            let is_unmined = leg.record.funding_spend.is_none() && leg.record.lock != LockState::Void;
            let unmined = leg
                .order(Action::Lock { level: 0 })
                .filter(|_| is_unmined)
                .and_then(|order| order.sent.last_out());
            questions
                .outputs
                .extend(leg.record.trail.unspent(0).chain(unmined.map(|txid| OutPoint::new(txid, 0))));
        }
        questions.outputs.extend(self.stray_outputs());
        for job in self.jobs() {
            questions.sent.extend(self.sent(job).ok().and_then(|sent| sent.last_out()));
            let Some(leg) = job.leg().and_then(|id| self.legs.get(&id)) else { continue };
            match job {
                Job::Claim(..) => questions.outputs.extend(leg.calls().pop().and_then(|call| call.output)),
                Job::Lock(_) | Job::Cancel(_)
                    if matches!(leg.record.lock, LockState::Unrecorded | LockState::Inherited) =>
                {
                    questions
                        .coins
                        .extend(leg.coins().first().filter(|_| leg.record.funding_spend.is_none()));
                }
                _ => {}
            }
        }
        questions
    }

    /// Whether the notes tell of a transaction as this client's own.
    pub(crate) fn has_sent(&self, txid: Txid) -> bool {
        let of_legs = self.legs.values().flat_map(|leg| {
            leg.record.orders.iter().map(|order| &order.sent).chain([&leg.record.cancellation])
        });
        of_legs
            .chain(self.payments.iter().map(|payment| &payment.sent))
            .any(|sent| sent.fee_of(txid).is_some())
    }

    /// What has been sent for a job.
    pub(super) fn sent(&mut self, job: Job) -> Result<&mut Replacements, NotSent> {
        let sent = match job {
            Job::Restore(..) => None,
            Job::Claim(id, action) => self.leg_mut(id)?.order_mut(action).map(|order| &mut order.sent),
            Job::Cancel(id) => Some(&mut self.leg_mut(id)?.record.cancellation),
            Job::Lock(id) => {
                let leg = self.leg_mut(id)?;
                leg.own_lock().and_then(|lock| leg.order_mut(lock)).map(|order| &mut order.sent)
            }
            Job::Stray(lock) => {
                self.strays.iter_mut().find(|stray| stray.lock() == lock).and_then(|stray| stray.sent())
            }
            Job::Payment(id) => self.payments.iter_mut().find(|own| own.id == id).map(|own| &mut own.sent),
        };
        sent.ok_or_else(|| not_sent("it is not wanted"))
    }

    /// `None` if nothing is wanted of a job now.
    pub(super) fn want(&mut self, job: Job, is_asked: bool) -> Result<Option<Want>, NotSent> {
        match job {
            Job::Restore(..) => Ok(None),
            Job::Claim(id, action) => self.want_claim(self.leg(id)?, action, is_asked),
            Job::Stray(lock) => self.want_stray(lock),
            Job::Cancel(id) => self.want_cancellation(id),
            Job::Lock(id) => self.want_lock(id, self.leg(id)?),
            Job::Payment(id) => self.want_payment(id),
        }
    }

    pub(super) fn want_by(&self, claim: Claim, deadline_ms: u64) -> Want {
        let left_ms = deadline_ms.saturating_sub(self.now.time_ms);
        Want {
            bidding: self.settings.bidding(self.going, claim.summit(), Some(left_ms)),
            template: Template::Claim(Box::new(claim)),
        }
    }

    fn want_claim(&self, leg: &LegMonitor, action: Action, is_asked: bool) -> Result<Option<Want>, NotSent> {
        let (Some(order), Some(level), Some((_, key))) = (leg.order(action), claimed_level(action), &leg.own)
        else {
            return Ok(None);
        };
        // This party's own asset may have gone for that escrow, so the deposit's timeout must not take its place.
        let open = leg.open_lock(level).filter(|_| !leg.is_coming_back(0));
        let Some((from, at)) = open else {
            return if is_asked {
                Err(not_sent(
                    "no block holds what it would claim, or a reorg has undone an escrow that can still be mined",
                ))
            } else {
                Ok(None)
            };
        };
        let (secret, to) =
            (order.secret.filter(|_| action == SECRET), self.coins.next_script(&self.keys, true)?);
        let claim = Claim { from, level: leg.leg.level(level)?.clone(), key: key.clone(), secret, to };
        let deadline_ms = leg.deadline_ms(action);
        // A secret in the pool is public, so it goes only where it is sure to be mined in time, and to be paid.
        if leg.would_disclose(order) {
            if !is_asked || at.height > self.confirmed() {
                return Err(not_sent("the escrow is not confirmed"));
            } else if self.now.time_ms.saturating_add(self.settings.inclusion_bound_ms()) > deadline_ms {
                return Err(NotSent::TooLate);
            } else if self.going.times(SAFETY_HEADROOM) > claim.most() {
                return Err(NotSent::FeeTooHigh);
            }
        }
        Ok(Some(self.want_by(claim, deadline_ms)))
    }
}
