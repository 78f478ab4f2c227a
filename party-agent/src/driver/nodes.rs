//! Carries the machine's tasks to one chain's node, and the node's news back.

use std::sync::Arc;

use earnest_link::{Chain, ChainError, ChainInfo, Contract, Event, Follower, Update, Watcher, follow};
use earnest_proto::agent::v1::Reference;
use tokio::sync::mpsc::UnboundedSender;

use super::crash::{self, CrashPoints};
use crate::engine::{
    chains::ChainIndex,
    messages::{Input, News, Task},
};

#[derive(Clone)]
struct Courier {
    chain_index: ChainIndex,
    news: UnboundedSender<Input>,
}

impl Courier {
    fn tell(&self, news: News) {
        // The machine may have stopped.
        let _ = self.news.send(Input::Chain(self.chain_index, news));
    }
}

impl Watcher for Courier {
    fn connected(&self, info: ChainInfo) {
        self.tell(News::Connected(info));
    }

    fn update(&self, update: Update) {
        self.tell(News::Update(update));
    }

    fn fetched(&self, contracts: &[Contract], events: Vec<Event>) {
        self.tell(News::Fetched(contracts.to_vec(), events));
    }

    fn failed(&self, error: ChainError) {
        self.tell(News::Failed(error));
    }
}

pub(crate) struct Node {
    pub(crate) chain: Arc<dyn Chain>,
    courier: Courier,
    follower: Option<Follower>,
    crash_points: Arc<CrashPoints>,
}

impl Node {
    pub(crate) fn new(
        chain_index: ChainIndex,
        chain: Arc<dyn Chain>,
        news: UnboundedSender<Input>,
        crash_points: Arc<CrashPoints>,
    ) -> Self {
        Self { chain, courier: Courier { chain_index, news }, follower: None, crash_points }
    }

    fn spawn<F: Future<Output = News> + Send + 'static>(&self, ask: impl FnOnce(Arc<dyn Chain>) -> F) {
        let (answer, courier) = (ask(self.chain.clone()), self.courier.clone());
        tokio::spawn(async move { courier.tell(answer.await) });
    }

    pub(crate) fn perform(&mut self, task: Task) {
        match task {
            Task::Follow(checkpoint) => {
                self.follower = Some(follow(self.chain.clone(), checkpoint, self.courier.clone()))
            }
            Task::Fetch(contracts) => {
                if let Some(follower) = &self.follower {
                    follower.fetch(contracts);
                }
            }
            Task::Track(tracked) => self.chain.track(&tracked),
            Task::Forget(contract) => self.chain.forget(&contract),
            Task::AskPresent(question) => {
                self.spawn(|chain| async move { News::Present { question, present: chain.present().await } })
            }
            Task::ReadBalances { account } => {
                self.spawn(|chain| async move { News::Balances(chain.balances(&account).await) })
            }
            Task::Survey { after, known } => {
                self.spawn(|chain| async move { News::Surveyed(chain.find(after, &known).await) })
            }
            Task::Salvage { deal, start_ms, clues, key } => self.spawn(|chain| async move {
                let terms = match start_ms {
                    Some(start_ms) => chain.terms_of(deal, start_ms).await,
                    None => Ok(None),
                };
                if let Ok(Some(terms)) = terms {
                    return News::Terms(terms);
                }
                let done = chain.salvage(deal, &clues, key.signing_key()).await;
                News::Salvaged {
                    deal,
                    lacks_terms: start_ms.is_some() && terms.is_ok(),
                    done: terms.and(done),
                }
            }),
            Task::Send { lane, calls, then_crash } => {
                let crash_points = self.crash_points.clone();
                self.spawn(|chain| async move {
                    crash_points.point();
                    let answers = chain.submit(&calls).await;
                    crash_points.point();
                    if then_crash {
                        crash::crash();
                    }
                    News::Sent { lane, calls, answers }
                });
            }
        }
    }
}

/// What a contract's chain knows it by.
pub(crate) fn references(chain: &dyn Chain, contract: &Contract) -> Vec<Reference> {
    let name = contract.agreement.rules.chain_name(contract.id);
    let reference =
        |(label, value)| Reference { contract: contract.id as u32, chain: name.into(), label, value };
    chain.references(contract).into_iter().map(reference).collect()
}
