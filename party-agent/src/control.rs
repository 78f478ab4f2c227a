//! The control API. The token has been checked before any of this runs.

use std::{path::PathBuf, sync::Arc, time::Instant};

use earnest_core::{Decimal, Move, StepName, fold_name};
use earnest_proto::agent::v1::{self as api, agent_service_server::AgentService};
use earnest_service::{read_private, write_private};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tokio::sync::broadcast::error::RecvError;
use tonic::{Request, Response, Status};

use crate::{
    Home, Shared,
    book::{self, Book},
    error::Refusal,
    identity,
    sign::to_the_end,
    store,
};

pub(crate) struct Control(pub(crate) Arc<Shared>);

type Answer<T> = Result<Response<T>, Status>;

impl Shared {
    /// Waits until `holds` is true of the book.
    pub(crate) async fn until(&self, mut holds: impl FnMut(&mut Book) -> bool) -> Result<(), Refusal> {
        loop {
            let progress = self.progress.notified();
            if holds(&mut self.book()) {
                return Ok(());
            }
            self.shutdown.run_until_cancelled(progress).await.ok_or(Refusal::Stopping)?;
        }
    }

    /// Gives an agent that has just started a few blocks' time to get to know its chains.
    async fn warm_up(&self) {
        let is_warm = |book: &mut Book| {
            book.chains.iter().all(|chain| chain.error.is_some() || chain.doubt(0).is_none())
        };
        if !is_warm(&mut self.book()) {
            let _ = tokio::time::timeout(std::time::Duration::from_secs(15), self.until(is_warm)).await;
        }
    }

    async fn balances_on(&self, slot: usize) -> Result<Vec<api::Balance>, String> {
        let link = &self.links[slot];
        let known = {
            let chain = &self.book().chains[slot];
            chain.error.as_ref().map_or(chain.info.clone().ok_or("it is not connected".into()), |error| {
                Err(error.to_string())
            })
        };
        let failed = |why: String| format!("{}: {why}", link.name);
        let info = known.map_err(failed)?;
        let amounts = link.chain.balances(&info.account).await.map_err(|error| failed(error.to_string()))?;
        let book = self.book();
        let balances = info.known.assets.iter().zip(amounts).map(|(asset, amount)| api::Balance {
            chain: link.name.clone(),
            asset: asset.symbol.clone(),
            amount: amount.decimal(asset.decimals).to_string(),
            reserved: book.chains[slot].purse.reserved(&asset.symbol).decimal(asset.decimals).to_string(),
        });
        Ok(balances.collect())
    }

    async fn back_up(self: Arc<Self>, path: PathBuf) -> Result<(), Refusal> {
        if !path.is_absolute() {
            return Err(Refusal::bad("a backup needs an absolute path"));
        } else if path.exists() {
            return Err(Refusal::bad(format!("{} exists already; name a new folder", path.display())));
        }
        let home = Home::open(&path).map_err(Refusal::bad)?;
        self.store.copy_to(home.0.join(store::FILE)).await?;
        // The key goes last, so that an agent refuses a backup that was cut short.
        let key = read_private(&self.config.data.join(identity::FILE)).map_err(Refusal::bad)?;
        write_private(&home.0.join(identity::FILE), &key).map_err(Refusal::bad)
    }
}

#[tonic::async_trait]
impl AgentService for Control {
    type WatchDealStream = BoxStream<'static, Result<api::WatchDealResponse, Status>>;
    type WatchDealsStream = BoxStream<'static, Result<api::WatchDealsResponse, Status>>;

    async fn get_status(&self, _: Request<api::GetStatusRequest>) -> Answer<api::GetStatusResponse> {
        let (agent, book, now) = (&self.0, self.0.book(), Instant::now());
        let chains = agent.links.iter().zip(&book.chains).map(|(link, chain)| api::ChainStatus {
            name: link.name.clone(),
            id: chain.info.as_ref().map(|info| hex::encode(&info.id)).unwrap_or_default(),
            account: chain.info.as_ref().map(|info| hex::encode(&info.account)).unwrap_or_default(),
            height: chain.head.map_or(0, |head| head.height),
            time_ms: chain.head.map_or(0, |head| head.tip_ms),
            problem: chain.problem(chain.present_ms(now)).unwrap_or_default(),
        });
        Ok(Response::new(api::GetStatusResponse {
            name: agent.config.name.clone(),
            key: hex::encode(agent.identity.public_key()),
            problem: agent.check_capacity(&book).err().map(|refusal| refusal.to_string()).unwrap_or_default(),
            live_deals: book.deals.len() as u32,
            missed_deadlines: book.missed_deadlines,
            chains: chains.collect(),
        }))
    }

    async fn get_balances(&self, _: Request<api::GetBalancesRequest>) -> Answer<api::GetBalancesResponse> {
        self.0.warm_up().await;
        let mut response = api::GetBalancesResponse::default();
        for found in
            futures::future::join_all((0..self.0.links.len()).map(|slot| self.0.balances_on(slot))).await
        {
            found.map_or_else(
                |problem| response.problems.push(problem),
                |balances| response.balances.extend(balances),
            );
        }
        Ok(Response::new(response))
    }

    async fn draw(&self, request: Request<api::DrawRequest>) -> Answer<api::DrawResponse> {
        let (agent, api::DrawRequest { chain, asset, amount }) = (&self.0, request.into_inner());
        let slot = agent.slot(&chain).ok_or_else(|| Refusal::UnknownChain(chain.clone()))?;
        agent.warm_up().await;
        let info = agent.usable(&agent.book(), slot, 0)?.clone();
        let symbols =
            || info.known.assets.iter().map(|known| known.symbol.as_str()).collect::<Vec<_>>().join(", ");
        let known = info.known.assets.iter().find(|known| fold_name(&known.symbol) == fold_name(&asset));
        let known = known
            .ok_or_else(|| Refusal::bad(format!("{chain} has no asset {asset:?}; it has {}", symbols())))?;
        let units = amount.parse().and_then(|amount: Decimal| amount.to_amount(known.decimals));
        let units = units.map_err(|error| Refusal::bad(format!("the amount {amount:?} {error}")))?;
        let drawn = agent.links[slot].chain.draw(&info.account, &known.symbol, units).await;
        drawn.map_err(|error| match error {
            earnest_link::ChainError::Refused(why) => Refusal::BadRequest(why),
            other => Refusal::ChainUnavailable { chain, why: other.to_string() },
        })?;
        Ok(Response::new(api::DrawResponse {}))
    }

    async fn propose(&self, request: Request<api::ProposeRequest>) -> Answer<api::ProposeResponse> {
        self.0.warm_up().await;
        let agreement = to_the_end(self.0.clone().propose(request.into_inner())).await?;
        let summary = self.0.summary(agreement.id()).await?;
        Ok(Response::new(api::ProposeResponse { summary, terms: agreement.encoded().to_vec() }))
    }

    async fn list_deals(&self, request: Request<api::ListDealsRequest>) -> Answer<api::ListDealsResponse> {
        Ok(Response::new(self.0.list(request.into_inner()).await?))
    }

    async fn get_deal(&self, request: Request<api::GetDealRequest>) -> Answer<api::GetDealResponse> {
        let id = self.0.resolve(&request.get_ref().id).await?;
        Ok(Response::new(api::GetDealResponse { details: Some(self.0.find(id).await?) }))
    }

    async fn accept(&self, request: Request<api::AcceptRequest>) -> Answer<api::AcceptResponse> {
        let (agent, api::AcceptRequest { id, play }) = (&self.0, request.into_inner());
        let id = agent.resolve(&id).await?;
        let (terms, me) = agent.book().deal(id).map(|deal| (deal.agreement.clone(), deal.me))?;
        to_the_end(agent.clone().sign(id, agent.intent(&terms, me, play)?)).await?;
        Ok(Response::new(api::AcceptResponse { summary: agent.summary(id).await? }))
    }

    async fn reject(&self, request: Request<api::RejectRequest>) -> Answer<api::RejectResponse> {
        let id = self.0.resolve(&request.get_ref().id).await?;
        self.0.reject(id, &request.get_ref().reason)?;
        Ok(Response::new(api::RejectResponse { summary: self.0.summary(id).await? }))
    }

    async fn watch_deal(&self, request: Request<api::WatchDealRequest>) -> Answer<Self::WatchDealStream> {
        let id = self.0.resolve(&request.get_ref().id).await?;
        let changes =
            self.0.clone().watch(id).map_ok(|details| api::WatchDealResponse { details: Some(details) });
        Ok(Response::new(changes.map_err(Status::from).boxed()))
    }

    async fn watch_deals(&self, _: Request<api::WatchDealsRequest>) -> Answer<Self::WatchDealsStream> {
        let state = (self.0.book().changes.subscribe(), self.0.shutdown.clone());
        let changes = futures::stream::try_unfold(state, |(mut changes, shutdown)| async move {
            match shutdown.run_until_cancelled(changes.recv()).await {
                Some(Ok(deals)) => {
                    Ok(Some((api::WatchDealsResponse { deals: deals.to_vec() }, (changes, shutdown))))
                }
                Some(Err(RecvError::Lagged(_))) => Err(Status::resource_exhausted(
                    "the client fell behind; watch again, and list the deals to catch up",
                )),
                _ => Err(Refusal::Stopping.into()),
            }
        });
        Ok(Response::new(changes.boxed()))
    }

    async fn bid(&self, request: Request<api::BidRequest>) -> Answer<api::BidResponse> {
        let api::BidRequest { id, amount } = request.into_inner();
        let id = self.0.resolve(&id).await?;
        to_the_end(self.0.clone().bid(id, amount)).await?;
        Ok(Response::new(api::BidResponse { summary: self.0.summary(id).await? }))
    }

    async fn settle(&self, request: Request<api::SettleRequest>) -> Answer<api::SettleResponse> {
        let (agent, id) = (&self.0, self.0.resolve(&request.get_ref().id).await?);
        agent.summary(id).await?;
        let (mut book, mut contracts) = (agent.book(), Vec::new());
        if let Some(deal) = book.deals.get(&id) {
            let rules = deal.agreement.rules.clone();
            let wanted = deal
                .with_view(&book::readings(deal, &book.chains, Instant::now()), |view| rules.wanted(view));
            for duty in wanted.into_iter().filter(|duty| duty.step == StepName::Settle) {
                contracts.push(rules.contract_name(duty.contract));
                if let Some((slot, queued)) =
                    book.launch(id, &agent.identity, Move { duty, forge_proof: false, then_crash: false })
                {
                    book.chains[slot].enqueue(queued);
                    agent.links[slot].outbox.notify_one();
                }
            }
        }
        Ok(Response::new(api::SettleResponse { contracts }))
    }

    async fn backup(&self, request: Request<api::BackupRequest>) -> Answer<api::BackupResponse> {
        to_the_end(self.0.clone().back_up(request.into_inner().path.into())).await?;
        Ok(Response::new(api::BackupResponse {}))
    }

    async fn sync(&self, request: Request<api::SyncRequest>) -> Answer<api::SyncResponse> {
        let agent = &self.0;
        let heights: Vec<(usize, u64)> = request
            .get_ref()
            .heights
            .iter()
            .filter_map(|(name, &height)| Some((agent.slot(name)?, height)))
            .collect();
        let has_seen = |book: &Book, &(slot, height): &(usize, u64)| {
            let chain = &book.chains[slot];
            chain.doubt(0).is_none()
                && chain.fetching == 0
                && chain.head.is_some_and(|head| head.height >= height)
        };
        let is_idle = |book: &mut Book| {
            let is_caught_up = heights.iter().all(|wanted| has_seen(book, wanted));
            if is_caught_up && book.queued() > 0 {
                book.hurry = true;
                agent.work.notify_one();
            }
            is_caught_up && book.queued() + book.unsent == 0
        };
        agent.until(is_idle).await?;
        Ok(Response::new(api::SyncResponse {}))
    }
}
