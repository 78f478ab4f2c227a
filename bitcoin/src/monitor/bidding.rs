//! Gets one job's transaction into the node's pool: bids what is due, and at once more while that is too little.

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, Txid, hashes::Hash, secp256k1::ecdsa::Signature};
use earnest_link::{NotSent, Sent, fees::Bidding};

use super::{
    Job, LegId, Monitor,
    leg::LockState,
    replacements::{Attempt, Outcome, Replacements},
};
use crate::{
    Error,
    error::not_sent,
    fees::{self, DUST, Rate},
    leg::scripts::{Level, SECRET},
    wallet::{
        building::{Bid, Draft},
        coins::Coin,
        keys::DealKey,
    },
};

const LAST_STEPS: u64 = 16;

/// What a node made of a transaction.
#[derive(Clone, Debug)]
pub(crate) enum Reception {
    Taken {
        is_in_pool: bool,
    },
    /// It would take one that paid more.
    Underpaid,
    Refused(String),
    /// It may have taken it.
    Unanswered(String),
}

pub(crate) enum Input {
    /// A job has its turn.
    Due(Job),
    /// The same, for a call that the agent has just given.
    Asked(Job),
    Answered(Box<Broadcast>, Reception),
}

pub(crate) enum Decision {
    Send(Box<Broadcast>),
    Done(Sent),
}

/// A transaction to send now. It comes back with the node's answer.
pub(crate) struct Broadcast {
    pub(crate) transaction: Transaction,
    /// Whether it must not go unless the notes are on disk.
    pub(crate) must_be_saved: bool,
    job: Job,
    /// What was wanted, the rate that was bid, and what had been sent before. A lock that is restored has none.
    bid: Option<(Want, Rate, Replacements)>,
}

/// A transaction that is to be mined, and what it is worth.
pub(super) struct Want {
    pub(super) bidding: Bidding,
    pub(super) template: Template,
}

/// A transaction at any rate.
pub(super) enum Template {
    Claim(Box<Claim>),
    /// A deposit, at the rates at which it was pre-signed.
    Ladder(Vec<Bid>),
    /// An escrow or a cancellation. It takes more coins as it needs them.
    Spend {
        draft: Draft,
        more: Vec<Coin>,
        most_fee: Amount,
        presigned: Option<(LegId, Signature)>,
    },
    /// It pays for the unmined payments whose change it spends, which have this size and fee.
    Payment {
        draft: Draft,
        is_less_fee: bool,
        ancestors: (u64, Amount),
        least_change: Amount,
    },
}

/// A redemption, or with no secret a timeout. Its fee comes out of what it takes.
pub(super) struct Claim {
    pub(super) from: OutPoint,
    pub(super) level: Level,
    pub(super) key: DealKey,
    pub(super) secret: Option<[u8; 32]>,
    pub(super) to: ScriptBuf,
}

impl Claim {
    fn vbytes(&self) -> u64 {
        self.level.claim_vbytes(self.secret.is_none())
    }

    pub(super) fn most(&self) -> Rate {
        let value = self.level.output.value;
        Rate::of(fees::worth_paying(value).min(value.checked_sub(DUST).unwrap_or_default()), self.vbytes())
    }

    /// Where the climb ends. It leaves room for the least replacement at each of the last blocks.
    pub(super) fn summit(&self) -> Rate {
        let most = self.most().0;
        Rate(most - (LAST_STEPS * Rate::LEAST.0).min(most / 10))
    }

    fn sign(&self, mut bid: Bid, salt: Option<&[u8; 32]>) -> Result<Bid, Error> {
        self.level.sign_claim(
            &mut bid.transaction,
            self.secret,
            (self.key.public, &self.key.secret),
            salt,
        )?;
        Ok(bid)
    }

    fn at(&self, rate: Rate) -> Result<Bid, Error> {
        let fee = rate.min(self.most()).cost(self.vbytes());
        let transaction = self.level.claim(self.secret.is_none(), self.from, self.to.clone(), fee)?;
        self.sign(Bid { transaction, fee }, None)
    }
}

impl Monitor {
    pub(crate) fn decide(&mut self, input: Input) -> Decision {
        let decided = match input {
            Input::Due(job) => self.begin(job, false),
            Input::Asked(job) => self.begin(job, true),
            Input::Answered(broadcast, reception) => self.hear(*broadcast, reception),
        };
        match decided {
            Ok(Some(broadcast)) => Decision::Send(Box::new(broadcast)),
            ended => Decision::Done(ended.map(drop)),
        }
    }

    fn begin(&mut self, job: Job, is_asked: bool) -> Result<Option<Broadcast>, NotSent> {
        if let Job::Restore(id, level) = job {
            let undone = self.legs.get(&id).and_then(|leg| leg.undone(level));
            let due = undone.filter(|lock| lock.resent.is_none_or(|(tip, _)| tip != self.now.hash));
            return Ok(due.map(|lock| Broadcast {
                transaction: lock.transaction.clone(),
                must_be_saved: false,
                job,
                bid: None,
            }));
        }
        let Some(want) = self.want(job, is_asked)? else { return Ok(None) };
        let sent = self.sent(job)?.clone();
        let is_refused = sent.attempt.is_some_and(|attempt| matches!(attempt.outcome, Outcome::Refused(_)));
        let again = (is_asked && is_refused).then(|| sent.rate().max(want.bidding.opening().into()));
        match sent.due(want.bidding, self.now.hash, &self.pool, self.rival(&want)).or(again) {
            Some(rate) => {
                let rate = rate.max(self.least_step(&want, &sent));
                self.offer(job, want, rate, sent).map(Some)
            }
            None => Ok(None),
        }
    }

    /// A claim that a block has passed over may have been pushed out of every pool but the node's own. That one announces
    /// nothing again that it holds, so only a replacement travels.
    fn least_step(&self, want: &Want, sent: &Replacements) -> Rate {
        let is_passed_over =
            sent.attempt.is_some_and(|own| own.outcome == Outcome::Pooled && own.tip != self.now.hash);
        match (&want.template, &sent.last) {
            (Template::Claim(claim), Some(last)) if is_passed_over => {
                Rate(last.rate().0 + Rate::LEAST.0).min(claim.most())
            }
            _ => Rate::default(),
        }
    }

    fn rival(&self, want: &Want) -> Option<Txid> {
        let Template::Claim(claim) = &want.template else { return None };
        self.pool.spenders.get(&claim.from).map(Transaction::compute_txid)
    }

    pub(super) fn build(&self, template: &Template, rate: Rate) -> Result<Bid, Error> {
        match template {
            Template::Claim(claim) => claim.at(rate),
            Template::Ladder(deposits) => {
                let fitting = deposits.iter().find(|deposit| deposit.rate() >= rate).or(deposits.last());
                Ok(fitting.ok_or_else(|| not_sent("it was not built when the deal was signed"))?.clone())
            }
            Template::Spend { draft, more, most_fee, presigned } => {
                let mut draft = draft.clone();
                draft.top_up(more, rate);
                let spare = draft.spare()?.checked_sub(DUST).ok_or(Error::NoCoins)?;
                let mut bid = draft.sign(&self.keys, rate.cost(draft.vbytes()).min(*most_fee).min(spare))?;
                if let Some((id, signature)) = presigned {
                    let leg = self.legs.get(id).and_then(|leg| Some((&leg.leg, &leg.own.as_ref()?.1)));
                    let (leg, key) = leg.ok_or_else(|| not_sent("its deal has ended"))?;
                    leg.sign_escrow(&mut bid.transaction, *signature, &key.secret)?;
                }
                Ok(bid)
            }
            Template::Payment { draft, is_less_fee, ancestors: (vbytes, paid), least_change } => {
                let mut draft = draft.clone();
                let fee =
                    rate.cost(draft.vbytes()) + rate.cost(*vbytes).checked_sub(*paid).unwrap_or_default();
                for output in draft.outputs.iter_mut().filter(|_| *is_less_fee) {
                    let value = output.value.checked_sub(fee);
                    output.value = value
                        .filter(|value| *value >= output.script_pubkey.minimal_non_dust())
                        .ok_or(Error::NoCoins)?;
                }
                draft.sign(
                    &self.keys,
                    fee.min(draft.spare()?.checked_sub(*least_change).ok_or(Error::NoCoins)?),
                )
            }
        }
    }

    /// A new version if it replaces the last, or else the last again.
    fn offer(
        &mut self,
        job: Job,
        want: Want,
        rate: Rate,
        before: Replacements,
    ) -> Result<Broadcast, NotSent> {
        let new = match (self.build(&want.template, rate), &before.last) {
            // There may be nothing left to pay more from.
            (Err(Error::NoCoins), Some(last)) => last.clone(),
            (built, _) => built?,
        };
        let bid = match (before.unbeaten_by(&new).cloned(), &want.template) {
            // A node does not tell its peers of the same bytes twice, so a claim that was pushed out of their pools gets
            // back in only under a new signature.
            (Some(last), Template::Claim(claim)) => {
                claim.sign(last.clone(), Some(last.transaction.compute_wtxid().as_byte_array()))?
            }
            (last, _) => last.unwrap_or(new),
        };
        if let (Job::Lock(id), Template::Spend { draft, .. }) = (job, &want.template) {
            self.note_escrow(id, &bid, draft.premium.map(|(outpoint, _)| outpoint), rate);
        }
        let transaction = bid.transaction.clone();
        let tip = self.now.hash;
        self.sent(job)?.add(bid, rate, tip);
        self.note_lock(job, LockState::Unsent, LockState::Sent);
        self.note_lock(job, LockState::Unrecorded, LockState::Inherited);
        let must_be_saved = !before.is_out && matches!(job, Job::Lock(_) | Job::Payment(_));
        Ok(Broadcast { transaction, must_be_saved, job, bid: Some((want, rate, before)) })
    }

    fn note_lock(&mut self, job: Job, from: LockState, to: LockState) {
        if let Job::Lock(id) = job
            && let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.record.lock == from)
        {
            leg.record.lock = to;
        }
    }

    fn hear(
        &mut self,
        Broadcast { job, bid, .. }: Broadcast,
        reception: Reception,
    ) -> Result<Option<Broadcast>, NotSent> {
        let tip = self.now.hash;
        let (why, (want, rate, mut before)) = match (reception, bid) {
            (Reception::Unanswered(why), _) => return Err(NotSent::Other(why)),
            (reception, None) => {
                if let Job::Restore(id, level) = job
                    && let Some(lock) =
                        self.legs.get_mut(&id).and_then(|leg| leg.record.mined.get_mut(level)?.as_mut())
                {
                    lock.resent = Some((tip, matches!(reception, Reception::Refused(_))));
                }
                return Ok(None);
            }
            (Reception::Taken { is_in_pool }, Some(bid)) => {
                return self.taken(job, is_in_pool, &bid.2).map(|()| None);
            }
            (Reception::Underpaid, Some(bid)) => (NotSent::FeeTooHigh, bid),
            (Reception::Refused(why), Some(bid)) => (NotSent::Other(why), bid),
        };
        let most = Rate::from(want.bidding.most);
        if !before.is_out {
            self.note_lock(job, LockState::Sent, LockState::Unsent);
        }
        *self.sent(job)? = before.clone();
        if why == NotSent::FeeTooHigh && rate < most {
            return self.offer(job, want, rate.raised().min(most), before).map(Some);
        }
        tracing::warn!(?job, %why, "the node refuses a Bitcoin transaction");
        before.attempt =
            Some(Attempt { rate: before.rate(), tip, outcome: Outcome::Refused(self.rival(&want)) });
        *self.sent(job)? = before;
        Err(why)
    }

    fn taken(&mut self, job: Job, is_in_pool: bool, before: &Replacements) -> Sent {
        let sent = self.sent(job)?;
        sent.attempt
            .iter_mut()
            .for_each(|own| own.outcome = if is_in_pool { Outcome::Pooled } else { Outcome::Taken });
        let Some(bid) = sent.last.clone() else { return Ok(()) };
        if before.fee_of(bid.txid()).is_none() {
            let (txid, fee, vbytes) = (bid.txid(), bid.fee.to_sat(), bid.vbytes());
            tracing::info!(%txid, fee, vbytes, "sent a Bitcoin transaction");
        }
        self.pool.gone.remove(&bid.txid());
        if let Job::Claim(id, SECRET) = job
            && let Some(leg) = self.legs.get_mut(&id)
        {
            leg.record.trail.overhear(&leg.leg, &bid.transaction);
        }
        Ok(())
    }
}
