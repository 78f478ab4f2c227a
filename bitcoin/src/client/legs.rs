//! Gets a leg's calls mined: sends each again at every block, and bids more as its deadline nears.

use bitcoin::{Amount, OutPoint, hashes::Hash};
use earnest_core::{Action, Call, Proof};
use earnest_link::{NotSent, Outgoing, Sent};

use super::{
    dossier::Dossier,
    memory::{LegId, Memory, id_of},
    outlet::Outlet,
    preparing::{coins_of, lock_draft},
    shared::Client,
};
use crate::{
    Error, fees,
    leg::{spending::claimed_level, trail::Spot},
    node::calls::{Reception, Tip},
    wallet::building::{Bid, Draft},
};

/// What is known of the node at one moment.
#[derive(Clone, Copy)]
pub(super) struct Moment<'a> {
    pub(super) tip: &'a Tip,
    /// The rate that it expects to be mined soon.
    pub(super) going: u64,
}

fn order_outlet(id: LegId, action: Action) -> impl Fn(&mut Memory) -> Result<&mut Outlet, Error> {
    move |memory| {
        Ok(&mut memory.dossier(id)?.order_mut(action).ok_or(Error::NotSent("it is not wanted"))?.outlet)
    }
}

/// Refuses what no transaction can express, as the contract would, and returns the call's secret.
fn vet(dossier: &Dossier, call: &Call, proof: &Proof) -> Result<Option<[u8; 32]>, Error> {
    let (terms, contract) = (&dossier.contract.agreement, dossier.contract.id);
    terms.verify(contract, call, proof).map_err(Error::unfit)?;
    let demand = terms.rules.demand(contract, call.action, &call.signers).map_err(Error::unfit)?;
    if demand.sender.is_none() || demand.sender != dossier.own_level.map(|level| dossier.leg.parties[level]) {
        return Err(Error::NotSent("it takes another party's key"));
    } else if call.amount != demand.amount {
        return Err(Error::NotSent("its amount is not the one that the terms state"));
    }
    Ok(proof.secret.as_slice().try_into().ok())
}

impl Client {
    /// Takes calls from the agent. The result has the reason for each that is not in the pool.
    pub(crate) async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, Error> {
        let _turn = self.turn.lock().await;
        let mut refusals = Vec::new();
        for Outgoing { contract, call, proof, deadline_ms, .. } in calls {
            let going = self.going_rate().await?;
            let tip = self.catch_up().await?;
            let placed = self.memory().dossier(id_of(contract)).and_then(|dossier| {
                let secret = vet(dossier, call, proof)?;
                dossier.is_lock_wanted |= dossier.own_lock() == Some(call.action);
                dossier.place(call.action, secret, *deadline_ms == u64::MAX);
                Ok(())
            });
            let sent = match placed {
                Ok(()) => self.pursue(id_of(contract), call.action, Moment { tip: &tip, going }).await,
                refused => refused,
            };
            // What the node has never had is the agent's to decide on again, by the time that it then is.
            if let Some(dossier) = self.memory().legs.get_mut(&id_of(contract)) {
                dossier.notes.orders.retain(|order| order.outlet.is_out);
            }
            match sent {
                Err(error @ Error::Unreachable(_)) => return Err(error),
                sent => refusals.push(sent.map_err(|error| NotSent::Other(error.to_string()))),
            }
        }
        Ok(refusals)
    }

    /// Does what a new tip calls for in every leg. The caller has the turn.
    pub(super) async fn tend_legs(&self, now: Moment<'_>) -> Result<(), Error> {
        let of_leg = |(id, dossier): (&LegId, &Dossier)| {
            // A node that has just started shows its old tip as the present. Only the agent has other clocks to
            // tell by, so a secret goes out at its word alone.
            let orders = dossier.notes.orders.iter().filter(|order| !dossier.would_disclose(order));
            let mut actions: Vec<Action> = orders.map(|order| order.action).collect();
            actions.extend(dossier.own_lock().filter(|lock| dossier.order(*lock).is_none()));
            Vec::from_iter(actions.into_iter().map(|action| (dossier.deadline_ms(action), *id, action)))
        };
        self.memory().legs.values_mut().for_each(|dossier| dossier.reclaim_deposit(now.tip.time_ms()));
        let mut work: Vec<_> =
            self.memory().legs.iter().filter(|(_, dossier)| dossier.notes.is_read).flat_map(of_leg).collect();
        work.sort_unstable();
        for (_, id, action) in work {
            match self.pursue(id, action, now).await {
                Err(error @ Error::Unreachable(_)) => return Err(error),
                Ok(()) | Err(Error::NotSent(_)) => {}
                Err(error) => {
                    tracing::warn!(deal = %id.0, %error, "a Bitcoin transaction is not in the pool")
                }
            }
        }
        Ok(())
    }

    async fn pursue(&self, id: LegId, action: Action, now: Moment<'_>) -> Result<(), Error> {
        match claimed_level(action) {
            Some(_) if self.restore_escrow(id).await? => {
                Err(Error::NotSent("an escrow that a reorg has undone can still be mined again"))
            }
            Some(level) => self.claim(id, action, level, now).await,
            None => self.lock(id, action, now).await,
        }
    }

    /// Sends the other party's escrow again if a deep reorg has undone it, and returns whether it can still be mined.
    ///
    /// This party's own asset may have gone for it, so the deposit's timeout must not take its place.
    async fn restore_escrow(&self, id: LegId) -> Result<bool, Error> {
        let Some(escrow) = self.memory().dossier(id)?.undone_escrow().cloned() else { return Ok(false) };
        Ok(!matches!(self.node.send(&escrow).await?, Reception::Refused(_)))
    }

    fn rates(&self, deadline_ms: u64, now: Moment<'_>) -> std::ops::RangeInclusive<u64> {
        self.settings.rate(now.going, deadline_ms.saturating_sub(now.tip.time_ms()))
            ..=self.settings.max_fee_rate
    }

    async fn claim(&self, id: LegId, action: Action, level: usize, now: Moment<'_>) -> Result<(), Error> {
        let (leg, from, secret, deadline_ms) = {
            let mut memory = self.memory();
            let dossier = memory.dossier(id)?;
            if dossier.calls().iter().any(|made| made.action == action) {
                return Ok(());
            }
            let (from, at) =
                dossier.open_lock(level).ok_or(Error::NotSent("no block holds what it would claim"))?;
            let (order, deadline_ms) = (
                dossier.order(action).ok_or(Error::NotSent("it is not wanted"))?,
                dossier.deadline_ms(action),
            );
            if dossier.would_disclose(order) {
                self.check_first_reveal(at, deadline_ms, now)?;
            }
            (dossier.leg.clone(), from, order.secret, deadline_ms)
        };
        let key = self.keys.key_in(leg.deal)?;
        let build = |memory: &mut Memory, rate: u64| {
            let to = memory.coins()?.own_script();
            let signed = |fee: Amount| {
                let mut transaction = leg.claim(action, from, to.clone(), fee)?;
                leg.sign_claim(&mut transaction, action, secret, &key).map(|()| Bid { transaction, fee })
            };
            // A signature's length can differ by a byte.
            let fee = fees::cost(rate, signed(Amount::ZERO)?.vbytes() + 1);
            // The ceiling may have been raised since the deal was signed.
            let new =
                signed(fee.min(leg.level(level)?.output.value.checked_sub(fees::DUST).unwrap_or_default()))?;
            let Some(mut last) = order_outlet(id, action)(memory)?.unbeaten_by(&new).cloned() else {
                return Ok(new);
            };
            // A node does not tell its peers of the same bytes twice, so a claim that was pushed out of their pools
            // gets back in only under a new signature.
            let salt = now.tip.hash.as_byte_array();
            leg.sign_claim_with(&mut last.transaction, action, secret, &key, Some(salt)).map(|()| last)
        };
        self.bid(self.rates(deadline_ms, now), false, order_outlet(id, action), build).await?;
        let mut memory = self.memory();
        let shown = &mut memory.dossier(id)?.notes.trail.secret;
        *shown = shown.or(secret);
        Ok(())
    }

    /// A secret in the pool is public, so it goes only where it is sure to be mined in time, and to be paid.
    fn check_first_reveal(&self, escrow: Spot, deadline_ms: u64, now: Moment<'_>) -> Result<(), Error> {
        if escrow.height > self.confirmed(now.tip) {
            Err(Error::NotSent("the escrow is not confirmed"))
        } else if now.tip.time_ms().saturating_add(self.settings.inclusion_bound_ms()) > deadline_ms {
            Err(Error::NotSent("its deadline has passed or is too near"))
        } else if now.going > self.settings.max_fee_rate {
            Err(Error::NotSent("the going fee rate is above max_fee_rate"))
        } else {
            Ok(())
        }
    }

    async fn lock(&self, id: LegId, action: Action, now: Moment<'_>) -> Result<(), Error> {
        let (deadline_ms, is_wanted, is_overdue, undone) = {
            let mut memory = self.memory();
            let dossier = memory.dossier(id)?;
            if dossier.notes.outlay.is_some_and(|outlay| outlay.is_lock) {
                return Ok(());
            }
            let (order, deadline_ms) = (dossier.order(action), dossier.deadline_ms(action));
            let may_be_late = dossier.notes.is_over || order.is_some_and(|order| order.may_be_late);
            let undone =
                dossier.notes.mined_lock.clone().filter(|_| dossier.notes.was_confirmed && !dossier.is_void);
            let is_wanted = order.is_some() && dossier.is_lock_wanted && !dossier.notes.was_confirmed;
            (deadline_ms, is_wanted, now.tip.time_ms() > deadline_ms && !may_be_late, undone)
        };
        // All that followed a lock names it by its id. A higher bid or a cancellation would undo that for good, with
        // the other party's escrow and this one's claim to it. So it comes back as it was, however late, if it can.
        if let Some(lock) = undone
            && !matches!(self.node.send(&lock).await?, Reception::Refused(_))
        {
            return Ok(());
        }
        if is_overdue {
            self.cancel(id, action, now).await?;
            return Err(Error::NotSent("its deadline has passed"));
        } else if !is_wanted {
            return Ok(());
        }
        let (rates, outlet) = (self.rates(deadline_ms, now), order_outlet(id, action));
        if action == (Action::Lock { level: 1 }) {
            return self.bid(rates, true, outlet, |memory, rate| deposit(memory.dossier(id)?, rate)).await;
        }
        let choice = self.free_coins(now.tip).await?;
        self.bid(rates, true, outlet, |memory, rate| self.escrow(memory, id, (&choice, now.tip), rate)).await
    }

    /// Every version spends the premium, or else the same coins, so that no two can be mined.
    fn escrow(
        &self,
        memory: &mut Memory,
        id: LegId,
        (choice, tip): (&[OutPoint], &Tip),
        rate: u64,
    ) -> Result<Bid, Error> {
        let unspent: Vec<OutPoint> = memory.coins()?.unspent().map(|coin| coin.outpoint).collect();
        let dossier = memory.dossier(id)?;
        let (leg, coins) = (dossier.leg.clone(), dossier.coins().to_vec());
        if coins.is_empty() {
            return Err(Error::NotSent("no coins were set aside for it"));
        } else if !leg.is_hedged() {
            let draft = Draft { coins, ..lock_draft(&leg, 0, OutPoint::null())? };
            return memory.coins()?.build(&self.keys, &draft, rate);
        }

        let has_gone_out = dossier.has_sent_lock();
        let premium = dossier.open_lock(1).filter(|(_, at)| has_gone_out || at.height <= self.confirmed(tip));
        let (premium, _) = premium.ok_or(Error::NotSent("no confirmed block holds the premium"))?;
        let presignature =
            dossier.handover.signature_for(premium).ok_or(Error::NotSent("it has no pre-signature"))?;
        // Other coins make up for any that have been lost, since not to escrow can cost a premium.
        let coins = coins.into_iter().filter(|coin| unspent.contains(coin)).collect();
        let draft = Draft { coins, choice: choice.into(), ..lock_draft(&leg, 0, premium)? };
        let mut escrow = memory.coins()?.build(&self.keys, &draft, rate)?;
        if !leg.is_presigned(&escrow.transaction, &presignature) {
            return Err(Error::unbuildable("the pre-signature does not fit it"));
        }
        leg.sign_escrow(&mut escrow.transaction, presignature, &self.keys.key_in(leg.deal)?)?;
        let (mut coins, notes) = (coins_of(&escrow, premium)?, &mut memory.dossier(id)?.notes);
        coins.sort_by_key(|coin| draft.coins.iter().position(|kept| kept == coin).unwrap_or(usize::MAX));
        if let Some(plan) = notes.plan.as_mut().filter(|plan| plan.coins != coins) {
            (plan.coins, notes.outlay) = (coins, None);
        }
        Ok(escrow)
    }
}

/// The cheapest deposit of the plan that pays this rate, or else the dearest.
fn deposit(dossier: &Dossier, rate: u64) -> Result<Bid, Error> {
    let deposits = dossier.notes.plan.as_ref().map_or(&[][..], |plan| &plan.deposits);
    // Each was priced by its weight, which its size rounds up.
    let fitting = deposits.iter().find(|deposit| deposit.fee >= fees::cost(rate, deposit.vbytes() - 1));
    fitting.or(deposits.last()).cloned().ok_or(Error::NotSent("it was not built when the deal was signed"))
}
