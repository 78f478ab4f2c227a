//! The control API. The token has been checked before any of this runs.

use std::sync::Arc;

use earnest_core::DealId;
use earnest_link::{ChainError, NamedChain, Stage};
use earnest_proto::agent::v1::{self as api, agent_service_server::AgentService};
use earnest_service::ServiceError;
use futures::{StreamExt, TryStreamExt, future::join_all, stream::BoxStream};
use tokio::sync::broadcast::error::RecvError;
use tonic::{Request, Response, Status};

use super::{backup::back_up, lookup::Lookup, payment, reload::ConfigFile, source};
use crate::{
    Home,
    driver::peers::Peers,
    engine::health,
    engine::{
        chains::{ChainIndex, ChainState},
        fees::total,
        messages::{self, Payment, Proposal, Reply},
    },
    machine::Machine,
    refusal::Refusal,
};

type Answer<T> = Result<Response<T>, Status>;

/// Gives bytes that nobody can foresee.
pub(crate) type Random = Arc<dyn Fn() -> Result<[u8; 32], ServiceError> + Send + Sync>;

pub(crate) struct Control {
    pub(crate) lookup: Lookup,
    pub(crate) chains: Vec<NamedChain>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) home: Option<Arc<Home>>,
    pub(crate) random: Random,
    pub(crate) file: Option<Arc<dyn ConfigFile>>,
}

fn status(machine: &Machine) -> api::GetStatusResponse {
    let agent = &machine.agent;
    let chain_status = |(chain_index, chain): (ChainIndex, &ChainState)| api::ChainStatus {
        name: chain.name.clone(),
        id: chain.info.as_ref().map(|info| hex::encode(&info.id)).unwrap_or_default(),
        account: chain.info.as_ref().map(|info| hex::encode(&info.account)).unwrap_or_default(),
        height: chain.head.map_or(0, |head| head.height),
        time_ms: chain.head.map_or(0, |head| head.tip_ms),
        problem: health::chain_fault(agent, chain_index).or_else(|| chain.problem(0)).unwrap_or_default(),
    };
    let refusal = agent.check_capacity().err().map(|refusal| refusal.to_string());
    api::GetStatusResponse {
        name: agent.config.name.clone(),
        key: hex::encode(agent.identity.public_key()),
        problem: refusal.or_else(|| machine.faults().into_iter().next()).unwrap_or_default(),
        live_deals: (agent.deals.len() + agent.strays) as u32,
        missed_deadlines: agent.missed_deadlines,
        chains: agent.chains.indexes().zip(agent.chains.iter()).map(chain_status).collect(),
    }
}

impl Control {
    async fn ask(&self, request: messages::Request) -> Result<Reply, Refusal> {
        self.lookup.handle.ask(request).await
    }

    async fn balances_on(
        &self,
        chain_index: ChainIndex,
    ) -> Result<(Vec<api::Balance>, Vec<api::UnconfirmedPayment>), String> {
        let ((name, chain), handle) = (&self.chains[chain_index.0], &self.lookup.handle);
        let failed = |why: &dyn ToString| format!("{name}: {}", why.to_string());
        let known = move |machine: &Machine| machine.agent.chains[chain_index].connected().cloned();
        let info = handle.read(known).await.map_err(|why| failed(&why))?.map_err(|why| failed(&why))?;
        let amounts = chain.balances(&info.account).await.map_err(|why| failed(&why))?;
        let payments = chain.payments().await.map_err(|why| failed(&why))?.into_iter();
        let payments =
            payments.filter(|own| matches!(own.stage, Stage::Waiting | Stage::Mined)).filter_map(|own| {
                let asset = info.known.assets.iter().find(|asset| asset.symbol == own.asset)?;
                Some(api::UnconfirmedPayment {
                    chain: name.clone(),
                    amount: own.amount.decimal(asset.decimals).to_string(),
                    to: chain.account_text(&own.to),
                    transaction: hex::encode(own.transaction),
                    stage: payment::stage_name(&own.stage).into(),
                    asset: own.asset,
                })
            });
        let payments = payments.collect();
        let with_reservations = move |machine: &Machine| {
            let chain = &machine.agent.chains[chain_index];
            let balances = info.known.assets.iter().zip(amounts).map(|(asset, balance)| api::Balance {
                chain: chain.name.clone(),
                asset: asset.symbol.clone(),
                amount: balance.total.decimal(asset.decimals).to_string(),
                unconfirmed: balance.unconfirmed.decimal(asset.decimals).to_string(),
                reserved: total([chain.purse.reserved(&asset.symbol), balance.leaving])
                    .max(balance.held.checked_sub(balance.unconfirmed).unwrap_or_default())
                    .decimal(asset.decimals)
                    .to_string(),
            });
            balances.collect()
        };
        Ok((handle.read(with_reservations).await.map_err(|why| failed(&why))?, payments))
    }
}

#[tonic::async_trait]
impl AgentService for Control {
    type WatchDealStream = BoxStream<'static, Result<api::WatchDealResponse, Status>>;
    type WatchDealsStream = BoxStream<'static, Result<api::WatchDealsResponse, Status>>;

    async fn get_status(&self, _: Request<api::GetStatusRequest>) -> Answer<api::GetStatusResponse> {
        Ok(Response::new(self.lookup.handle.read(status).await?))
    }

    async fn get_balances(&self, _: Request<api::GetBalancesRequest>) -> Answer<api::GetBalancesResponse> {
        self.ask(messages::Request::CatchUp).await?;
        let mut response = api::GetBalancesResponse::default();
        for found in join_all((0..self.chains.len()).map(|place| self.balances_on(ChainIndex(place)))).await {
            found.map_or_else(
                |problem| response.problems.push(problem),
                |(balances, payments)| {
                    response.balances.extend(balances);
                    response.payments.extend(payments);
                },
            );
        }
        Ok(Response::new(response))
    }

    async fn draw(&self, request: Request<api::DrawRequest>) -> Answer<api::DrawResponse> {
        let api::DrawRequest { chain, asset, amount } = request.into_inner();
        let (Payment { chain_index, asset: known, amount: units }, info) =
            payment::read(&self.lookup.handle, &chain, &asset, &amount).await?;
        let units = units.ok_or_else(|| Refusal::bad("say how much to draw"))?;
        let no_faucet = || {
            Refusal::bad(format!(
                "{chain} has no faucet; pay the address that `earnest address {chain}` prints"
            ))
        };
        self.chains[chain_index.0]
            .1
            .development()
            .ok_or_else(no_faucet)?
            .draw(&info.account, &known.symbol, units)
            .await
            .map_err(|error| match error {
                ChainError::Refused(why) => Refusal::BadRequest(why),
                other => Refusal::ChainUnavailable { chain, why: other.to_string() },
            })?;
        Ok(Response::new(api::DrawResponse {}))
    }

    async fn propose(&self, request: Request<api::ProposeRequest>) -> Answer<api::ProposeResponse> {
        let mut request = request.into_inner();
        let (rules, _) =
            source::read(&self.lookup.handle, &source::soft_names(&self.chains), request.source.take())
                .await?;
        for contact in request.contacts.iter().filter(|contact| !contact.address.is_empty()) {
            self.peers.check(&contact.address).map_err(Refusal::bad)?;
        }
        let proposal = Proposal { rules, request, random: (self.random)().map_err(Refusal::bad)? };
        match self.ask(messages::Request::Propose(Box::new(proposal))).await? {
            Reply::Proposed(response) => Ok(Response::new(*response)),
            _ => Err(Refusal::Stopping.into()),
        }
    }

    async fn list_deals(&self, request: Request<api::ListDealsRequest>) -> Answer<api::ListDealsResponse> {
        let (deals, next_page_token) = self.lookup.list(request.into_inner()).await?;
        let deals = deals
            .into_iter()
            .map(|found| found.map_or_else(|damaged| *damaged, |found| found.deal.summary()))
            .collect();
        Ok(Response::new(api::ListDealsResponse { deals, next_page_token }))
    }

    async fn get_deal(&self, request: Request<api::GetDealRequest>) -> Answer<api::GetDealResponse> {
        let id = self.lookup.resolve(&request.get_ref().id).await?;
        Ok(Response::new(api::GetDealResponse { details: Some(self.lookup.details(id).await?) }))
    }

    async fn accept(&self, request: Request<api::AcceptRequest>) -> Answer<api::AcceptResponse> {
        let api::AcceptRequest { id, play, despite_prices } = request.into_inner();
        if !despite_prices {
            self.lookup.check_prices(&id).await?;
        }
        let summary = self.lookup.decide(&id, "accepted", |id| messages::Request::Accept(id, play)).await?;
        Ok(Response::new(api::AcceptResponse { summary }))
    }

    async fn reject(&self, request: Request<api::RejectRequest>) -> Answer<api::RejectResponse> {
        let api::RejectRequest { id, reason } = request.into_inner();
        let summary = self.lookup.decide(&id, "rejected", |id| messages::Request::Reject(id, reason)).await?;
        Ok(Response::new(api::RejectResponse { summary }))
    }

    async fn watch_deal(&self, request: Request<api::WatchDealRequest>) -> Answer<Self::WatchDealStream> {
        let id = self.lookup.resolve(&request.get_ref().id).await?;
        let changes =
            self.lookup.watch(id).map_ok(|details| api::WatchDealResponse { details: Some(details) });
        Ok(Response::new(changes.map_err(Status::from).boxed()))
    }

    async fn watch_deals(&self, _: Request<api::WatchDealsRequest>) -> Answer<Self::WatchDealsStream> {
        let state = (self.lookup.handle.phase_changes.subscribe(), self.lookup.handle.shutdown.clone());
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
        let summary = self.lookup.decide(&id, "bid on", |id| messages::Request::Bid(id, amount)).await?;
        Ok(Response::new(api::BidResponse { summary }))
    }

    async fn settle(&self, request: Request<api::SettleRequest>) -> Answer<api::SettleResponse> {
        let id: DealId = self.lookup.resolve(&request.get_ref().id).await?;
        let _exists = self.lookup.find(id).await?;
        match self.ask(messages::Request::Settle(id)).await? {
            Reply::Settling(contracts) => Ok(Response::new(api::SettleResponse { contracts })),
            _ => Err(Refusal::Stopping.into()),
        }
    }

    async fn backup(&self, request: Request<api::BackupRequest>) -> Answer<api::BackupResponse> {
        let home = self.home.as_ref().ok_or_else(|| Refusal::bad("this agent has no data folder"))?;
        back_up(&self.lookup, home, self.file.clone(), request.into_inner().path.into()).await?;
        Ok(Response::new(api::BackupResponse {}))
    }

    async fn sync(&self, request: Request<api::SyncRequest>) -> Answer<api::SyncResponse> {
        self.ask(messages::Request::Sync(request.into_inner().heights.into_iter().collect())).await?;
        Ok(Response::new(api::SyncResponse {}))
    }
}
