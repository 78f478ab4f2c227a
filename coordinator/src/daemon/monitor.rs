//! Keeps an eye on the chains and the agents, for the dashboard and the metrics.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use earnest_dashboard::{ChainRow, PartyRow};
use earnest_link::{Chain, ChainError, ChainInfo, Contract, Event, Update, Watcher, follow};
use earnest_proto::agent::v1::GetBalancesRequest;
use earnest_service::{lock, status_text};
use futures::future::join_all;
use metrics::gauge;
use tokio::time::{sleep, timeout};

use super::live::LiveDeals;
use crate::Member;

const PERIOD: Duration = Duration::from_millis(500);
const ANSWER_WITHIN: Duration = Duration::from_secs(5);
const NOT_YET: &str = "it has not answered yet";

pub(super) struct Monitor {
    chains: Vec<(Arc<dyn Chain>, Pulse)>,
    parties: Vec<Mutex<PartyRow>>,
}

/// What was last heard of a chain, and when its next block is due.
#[derive(Clone)]
struct Pulse(Arc<Mutex<(ChainRow, Option<u64>)>>);

impl Watcher for Pulse {
    fn connected(&self, info: ChainInfo) {
        lock(&self.0).0.block_interval_ms = info.known.block_interval_ms;
    }

    fn update(&self, update: Update) {
        if let Some(head) = update.head {
            let (row, due_ms) = &mut *lock(&self.0);
            (row.height, row.problem, *due_ms) = (head.height, None, Some(head.next_ms));
        }
        if let Some(deal) = update.standing.and_then(|mut standing| standing.reorged.pop()) {
            lock(&self.0).0.problem = Some(format!("a reorg has undone a confirmed call in deal {deal:.12}"));
        }
    }

    fn fetched(&self, _: &[Contract], _: Vec<Event>) {}

    fn failed(&self, error: ChainError) {
        let row = &mut lock(&self.0).0;
        if row.problem.replace(error.to_string()).is_none_or(|known| known == NOT_YET) {
            tracing::warn!(chain = row.name, %error, "the chain cannot be followed");
        }
    }
}

impl Monitor {
    pub(super) fn new(chains: Vec<(String, Arc<dyn Chain>)>, members: &[Member]) -> Self {
        let problem = || Some(NOT_YET.into());
        let chain = |(name, chain)| {
            let row = ChainRow { name, problem: problem(), ..ChainRow::default() };
            (chain, Pulse(Arc::new(Mutex::new((row, None)))))
        };
        let party = |member: &Member| {
            Mutex::new(PartyRow { name: member.name.clone(), balances: Vec::new(), problem: problem() })
        };
        Self { chains: chains.into_iter().map(chain).collect(), parties: members.iter().map(party).collect() }
    }

    /// Runs for good.
    pub(super) async fn run(&self, members: &[Member], live: &LiveDeals) {
        let chains = self.chains.iter();
        let _followers: Vec<_> =
            chains.map(|(chain, pulse)| follow(chain.clone(), None, pulse.clone())).collect();
        let polls = members.iter().zip(&self.parties).map(|(member, row)| poll(member, row));
        let gauges = async {
            loop {
                self.set_gauges(live);
                sleep(PERIOD).await;
            }
        };
        tokio::join!(join_all(polls), gauges);
    }

    fn set_gauges(&self, live: &LiveDeals) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        for (_, pulse) in &self.chains {
            let (row, due_ms) = &*lock(&pulse.0);
            let lag = due_ms.map_or(f64::INFINITY, |due_ms| {
                now.saturating_sub(Duration::from_millis(due_ms)).as_secs_f64()
            });
            gauge!("earnest_coordinator_block_lag_seconds", "chain" => row.name.clone()).set(lag);
        }
        let live = lock(live);
        let nearest_ms = live.values().filter_map(|deal| deal.borrow().to_next_deadline_ms()).min();
        gauge!("earnest_coordinator_live_deals").set(live.len() as f64);
        gauge!("earnest_coordinator_nearest_deadline_seconds")
            .set(nearest_ms.map_or(f64::INFINITY, |ms| ms as f64 / 1e3));
    }

    /// The chains and the parties as they were last seen.
    pub(super) fn rows(&self) -> (Vec<ChainRow>, Vec<PartyRow>) {
        let chains = self.chains.iter().map(|(_, pulse)| lock(&pulse.0).0.clone());
        (chains.collect(), self.parties.iter().map(|row| lock(row).clone()).collect())
    }
}

async fn poll(member: &Member, row: &Mutex<PartyRow>) {
    let mut client = member.client.clone();
    loop {
        let problem = match timeout(ANSWER_WITHIN, client.get_balances(GetBalancesRequest {})).await {
            Ok(Ok(answer)) => {
                let held = answer.into_inner().balances.into_iter().filter(|balance| balance.amount != "0");
                lock(row).balances = held
                    .map(|balance| (balance.amount, format!("{}/{}", balance.chain, balance.asset)))
                    .collect();
                None
            }
            Ok(Err(status)) => Some(status_text(&status)),
            Err(_) => Some("it does not answer".into()),
        };
        lock(row).problem = problem;
        sleep(PERIOD).await;
    }
}
