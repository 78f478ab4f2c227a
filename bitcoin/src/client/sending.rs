//! Asks the node what the monitor's decisions need, and sends what it decides.

use std::sync::Arc;

use bitcoin::{Amount, Network, OutPoint, ScriptBuf, Txid, hashes::Hash, transaction::Version};
use earnest_core::DealId;
use earnest_link::{Clues, Contract, NotSent, Outgoing, Payment, Preparation, Present, Salvage, Sent};
use futures::{StreamExt, TryStreamExt, stream};

use super::Client;
use crate::{
    Error,
    error::not_sent,
    leg::hint,
    monitor::{Decision, Input, Job, News, Pool, Questions, Reception, id_of},
    wallet::{building::Draft, coins::Coin, keys::Place},
};

/// A node works on four requests at a time.
const AT_ONCE: usize = 4;
/// The first version of Bitcoin Core to relay version 3, and to let any transaction be replaced.
const LEAST_VERSION: u32 = 280_000;

/// Whether a call is a claim with nothing to give away.
fn is_rescue(call: &Outgoing) -> bool {
    (call.deadline_ms == u64::MAX || call.is_disclosed) && call.call.action.funds().is_none()
}

impl Client {
    /// If that fails, the last one stands.
    pub(crate) async fn read_estimate(&self) {
        if let Ok(estimate) = self.node.estimate().await {
            self.monitor().apply(News::Estimate(estimate));
        }
    }

    /// A question that fails goes unanswered, and fails nothing.
    pub(super) async fn read_pool(&self) {
        let Questions { outputs, coins, sent } = self.monitor().questions();
        let spender = async |outpoint| Some((outpoint, self.node.pooled_spender(outpoint).await.ok()??));
        let mut pool = Pool::default();
        for coin in coins {
            let Some((coin, transaction)) = spender(coin).await else { continue };
            pool.spenders.extend(spender(OutPoint::new(transaction.compute_txid(), 0)).await);
            pool.spenders.insert(coin, transaction);
        }
        if !pool.spenders.is_empty() {
            pool.deep_reorg =
                self.node.lost_branch(self.settings.confirmations.get()).await.unwrap_or_default();
        }
        let spenders: Vec<_> = stream::iter(outputs).map(&spender).buffered(AT_ONCE).collect().await;
        pool.spenders.extend(spenders.into_iter().flatten());
        let if_gone = |txid| async move { matches!(self.node.pooled(txid).await, Ok(None)).then_some(txid) };
        let gone: Vec<_> = stream::iter(sent).map(if_gone).buffered(AT_ONCE).collect().await;
        pool.gone.extend(gone.into_iter().flatten());
        self.monitor().apply(News::Pool(pool));
    }

    /// Does a job. An error means that the node did not answer.
    async fn carry_out(&self, mut input: Input) -> Result<Sent, Error> {
        let mut last = None;
        loop {
            let decision = self.monitor().decide(input);
            let broadcast = match decision {
                Decision::Send(broadcast) => broadcast,
                Decision::Done(sent) => {
                    last.iter().for_each(|_| self.save());
                    return if let Some(Reception::Unanswered(why)) = last {
                        Err(Error::Unreachable(why))
                    } else {
                        Ok(sent)
                    };
                }
            };
            self.save();
            let reception = match broadcast.must_be_saved && !self.save_and_wait().await {
                true => Reception::Refused(not_sent("it cannot be written down first").to_string()),
                false => self.node.send(&broadcast.transaction).await,
            };
            last = Some(reception.clone());
            input = Input::Answered(broadcast, reception);
        }
    }

    /// Gives some of the jobs their turns. The caller has the turn.
    pub(super) async fn rebroadcast(&self, is_wanted: impl Fn(Job) -> bool) {
        let jobs = self.monitor().jobs();
        for job in jobs.into_iter().filter(|job| is_wanted(*job)) {
            if let Err(error) = self.carry_out(Input::Due(job)).await {
                return tracing::warn!(%error, "the node takes no transactions");
            }
        }
    }

    pub(crate) async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, Error> {
        let _turn = self.turn.lock().await;
        self.read_estimate().await;
        self.read_pool().await;
        let mut answers = Vec::new();
        for call in calls {
            // The last look at the clock is beside the send. Only a rescue can do without.
            let id = id_of(&call.contract);
            match self.catch_up().await {
                Err(error) if !calls.iter().any(is_rescue) => return Err(error),
                Err(error) if !is_rescue(call) => {
                    answers.push(Err(error.into()));
                    continue;
                }
                _ => {}
            }
            let job = self.monitor().order(call);
            let sent = match job {
                Ok(job) => {
                    self.rebroadcast(|other| matches!(other, Job::Restore(own, _) if own == id)).await;
                    self.carry_out(Input::Asked(job)).await
                }
                Err(why) => Ok(Err(why)),
            };
            self.monitor().drop_unsent(id);
            self.save();
            answers.push(sent?);
        }
        Ok(answers)
    }

    /// It reads up to the tip, so that a reorg is known before anything is locked or revealed.
    pub(crate) async fn present(&self) -> Result<Present, Error> {
        self.read_estimate().await;
        self.current(|monitor| {
            let balance = monitor.balance();
            let coins = balance.total.checked_sub(balance.leaving).unwrap_or_default();
            Present { time_ms: monitor.now().time_ms, coins, standing: monitor.standing() }
        })
        .await
    }

    /// The confirmed coins that no deal or payment has, and that nothing in the pool spends. The caller has the turn.
    async fn free_coins(&self) -> Result<Vec<Coin>, Error> {
        self.read_estimate().await;
        self.catch_up().await?;
        let unreserved = self.monitor().free_coins();
        let if_free = |coin: Coin| async move {
            Ok::<_, Error>(self.node.is_free(coin.outpoint).await?.then_some(coin))
        };
        let free: Vec<_> = stream::iter(unreserved).map(if_free).buffered(AT_ONCE).try_collect().await?;
        Ok(free.into_iter().flatten().collect())
    }

    /// The version for a new deal's locks, unless the node is not fit to sign a deal through.
    async fn lock_version(&self) -> Result<Version, Error> {
        let (relay, script) = (self.node.relay().await?, self.keys.script(true, 0)?);
        let coin = Coin {
            outpoint: OutPoint::new(Txid::all_zeros(), 0),
            value: Amount::ONE_BTC,
            place: Place { is_change: true, index: 0 },
        };
        let trial = Draft {
            coins: vec![coin],
            ..Draft::new(vec![hint::data_output(vec![0; hint::LONGEST_BYTES])?], script)
        };
        let problem = if !relay.hears_transactions {
            "the node runs with blocksonly, so it would see no fee spike and no secret in a mempool"
        } else if self.node.refuses_data(&trial.unsigned(Some(coin.value))).await {
            "the node would not relay the hint in a lock; start it with datacarrier=1 and datacarriersize=83 or more"
        } else if self.node.ignores_version_3().await {
            "the node does not keep to the rules of version 3 transactions; start it with mempooltruc=enforce"
        } else if relay.version >= LEAST_VERSION {
            return Ok(Version(3));
        } else if self.settings.network == Network::Regtest {
            return Ok(Version::TWO);
        } else {
            "the node is older than Bitcoin Core 28, so it lacks the rules that keep a claim from being pinned"
        };
        Err(Error::BadConfig(problem))
    }

    pub(crate) async fn prepare(self: &Arc<Self>, contract: &Contract) -> Result<Preparation, Error> {
        let version = self.lock_version().await?;
        let _turn = self.turn.lock().await;
        let choice = self.free_coins().await?;
        // A deposit is signed at every rate, and the other chains' streams must not wait for that.
        let (client, contract) = (self.clone(), contract.clone());
        let prepared =
            earnest_service::elsewhere(move || client.monitor().prepare(&contract, &choice, version)).await;
        self.save();
        prepared.ok_or_else(|| not_sent("the agent is stopping"))?
    }

    /// An error means that nothing was sent.
    pub(crate) async fn pay(
        &self,
        to: ScriptBuf,
        value: Amount,
        is_less_fee: bool,
    ) -> Result<Payment, Error> {
        let _turn = self.turn.lock().await;
        let free = self.free_coins().await?;
        let id = self.monitor().add_payment(to, value, is_less_fee, &free)?;
        let sent = self.carry_out(Input::Asked(Job::Payment(id))).await;
        if let Some(payment) = self.monitor().keep_if_sent(id) {
            return Ok(payment);
        }
        self.save_and_wait().await;
        Err(sent?.err().unwrap_or(NotSent::FeeTooHigh).into())
    }

    pub(crate) async fn salvage(&self, deal: DealId, clues: &Clues) -> Result<Salvage, Error> {
        let _turn = self.turn.lock().await;
        let caught_up = self.catch_up().await;
        let jobs = self.monitor().learn(deal, clues);
        if !jobs.is_empty() {
            self.read_pool().await;
            self.rebroadcast(|job| jobs.contains(&job)).await;
        }
        let salvage = self.monitor().salvage(deal);
        match caught_up {
            Ok(_) => Ok(salvage),
            Err(error) if salvage.clues.secrets.is_empty() => Err(error),
            // A secret is worth having in any case, and nothing is known to be over.
            Err(_) => Ok(Salvage { holds_money: true, ..salvage }),
        }
    }
}
