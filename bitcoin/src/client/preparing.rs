//! What a party does before it signs: chooses the coins for its lock, and as depositor builds and pre-signs it.

use std::sync::Arc;

use bitcoin::{OutPoint, Txid, hashes::Hash};
use earnest_link::{Contract, Preparation};

use super::{
    dossier::{Dossier, Plan},
    memory::id_of,
    shared::Client,
};
use crate::{
    Error,
    fees::MOST_COINS,
    leg::{handover::Handover, scripts::Leg},
    wallet::{
        building::{Bid, Draft, Foreign},
        coins::Coins,
    },
};

/// A lock of this level, with no coins chosen. An escrow in a hedged swap spends the `premium`.
pub(super) fn lock_draft(leg: &Leg, level: usize, premium: OutPoint) -> Result<Draft, Error> {
    let foreign = leg.levels.get(level + 1).map(|above| {
        Ok::<_, Error>(Foreign {
            outpoint: premium,
            output: above.output.clone(),
            witness_weight: above.witness_weight()?,
        })
    });
    Ok(Draft {
        payment: Some(leg.level(level)?.output.clone()),
        foreign: foreign.transpose()?,
        ..Draft::default()
    })
}

/// The wallet's coins that a lock spends, if they are few enough.
pub(super) fn coins_of(lock: &Bid, premium: OutPoint) -> Result<Vec<OutPoint>, Error> {
    let coins: Vec<OutPoint> = lock.inputs().filter(|&input| input != premium).collect();
    if coins.len() <= MOST_COINS { Ok(coins) } else { Err(Error::TooManyCoins(MOST_COINS)) }
}

impl Client {
    /// The coins are enough for the highest bid.
    fn plan(&self, coins: &mut Coins, dossier: &Dossier, choice: Vec<OutPoint>) -> Result<Plan, Error> {
        let mut plan = Plan { height: coins.tip().height, ..Plan::default() };
        let Some(level) = dossier.own_level.filter(|_| dossier.own_lock().is_some()) else { return Ok(plan) };
        let stand_in = OutPoint::new(Txid::all_zeros(), 0);
        let draft = Draft { choice, ..lock_draft(&dossier.leg, level, stand_in)? };
        plan.coins = coins_of(&coins.build(&self.keys, &draft, self.settings.max_fee_rate)?, stand_in)?;
        if level == 1 {
            let draft = Draft { coins: plan.coins.clone(), choice: Vec::new(), ..draft };
            let deposits =
                self.settings.ladder().into_iter().map(|rate| coins.build(&self.keys, &draft, rate));
            plan.deposits = deposits.collect::<Result<_, _>>()?;
        }
        Ok(plan)
    }

    pub(crate) async fn prepare(self: &Arc<Self>, contract: &Contract) -> Result<Preparation, Error> {
        let _turn = self.turn.lock().await;
        let tip = self.catch_up().await?;
        if !self.node.hears_transactions().await? {
            return Err(Error::BadConfig(
                "the node runs with blocksonly, so it would see no fee spike and no secret in a mempool",
            ));
        }
        let dossier = Dossier::new(contract.clone(), &self.account, None)?;
        if self.memory().legs.get(&id_of(contract)).is_some_and(Dossier::has_sent_lock) {
            return Err(Error::unfit("this wallet has played the deal before"));
        }
        self.memory().legs.remove(&id_of(contract));
        let choice = self.free_coins(&tip).await?;
        // A deposit is signed at every rate, and the other chains' streams must not wait for that.
        let client = self.clone();
        let build = move || {
            let plan = client.plan(client.memory().coins()?, &dossier, choice)?;
            let deposits =
                plan.deposits.iter().map(|deposit| OutPoint::new(deposit.transaction.compute_txid(), 0));
            let key = client.keys.key_in(dossier.leg.deal)?;
            let handover = Handover::sign(&dossier.leg, &Vec::from_iter(deposits), &key)?;
            Ok::<_, Error>((dossier, plan, handover))
        };
        let (mut dossier, plan, handover) =
            earnest_service::elsewhere(build).await.ok_or(Error::NotSent("the agent is stopping"))??;
        let kept = serde_json::to_vec(&plan).map_err(Error::unbuildable)?;
        (dossier.notes.plan, dossier.is_wanted) = (Some(plan), true);
        self.memory().legs.insert(id_of(contract), dossier);
        self.save().await;
        Ok(Preparation { kept, handover: handover.to_bytes() })
    }
}
