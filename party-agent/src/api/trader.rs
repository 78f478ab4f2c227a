//! The control API's second service. The token has been checked before any of this runs.

use earnest_link::NamedChain;
use earnest_proto::agent::v1::{self as api, Phase, trader_service_server::TraderService};
use futures::future::join_all;
use prost::Message;
use tonic::{Request, Response, Status};

use super::{
    lookup::{Found, Lookup, elsewhere},
    payment,
    reload::Reloader,
    source,
};
use crate::{
    driver::nodes,
    engine::{
        live_deal::LiveDeal,
        messages::{self, Proposal, Recovered, Reply},
    },
    machine::Machine,
    offers::{drafting, signing::parse_bid},
    refusal::Refusal,
    show::{history, snapshot::Snapshot, statement::statement},
    store::tables::key_of,
};

/// A page of history ends once it passes this size, which leaves room in a gRPC message for its last entry.
const PAGE_BYTES: usize = 1 << 20;

type Answer<T> = Result<Response<T>, Status>;

pub(crate) struct Trader {
    pub(crate) lookup: Lookup,
    pub(crate) chains: Vec<NamedChain>,
    pub(crate) paying: Vec<payment::Turn>,
    pub(crate) reloader: Reloader,
}

fn entry(found: Found) -> api::Entry {
    found.map_or_else(
        |damaged| api::Entry { summary: Some(*damaged), ..api::Entry::default() },
        |found| history::entry(&found),
    )
}

#[tonic::async_trait]
impl TraderService for Trader {
    async fn get_faults(&self, _: Request<api::GetFaultsRequest>) -> Answer<api::GetFaultsResponse> {
        self.lookup.handle.ask(messages::Request::Diagnose).await?;
        Ok(Response::new(api::GetFaultsResponse {
            faults: self.lookup.handle.read(|machine| machine.faults()).await?,
        }))
    }

    async fn preview(&self, request: Request<api::PreviewRequest>) -> Answer<api::PreviewResponse> {
        let (handle, mut request) = (&self.lookup.handle, request.into_inner().proposal.unwrap_or_default());
        let (rules, warnings) =
            source::read(handle, &source::soft_names(&self.chains), request.source.take()).await?;
        let proposal = Proposal { rules, request, random: [0; 32] };
        let draft = move |Machine { agent, .. }: &Machine| {
            drafting::preview(agent, proposal).map(|deal| Snapshot::of(agent, deal))
        };
        let snapshot = handle.read(draft).await??;
        let mut statement = elsewhere(move || statement(&snapshot, true)).await?;
        statement.warnings.splice(..0, warnings);
        Ok(Response::new(api::PreviewResponse { statement: Some(statement) }))
    }

    async fn get_statement(
        &self,
        request: Request<api::GetStatementRequest>,
    ) -> Answer<api::GetStatementResponse> {
        let api::GetStatementRequest { id, bid } = request.into_inner();
        let mut found = self.lookup.find(self.lookup.resolve(&id).await?).await?;
        if let Some(Snapshot { deal, .. }) =
            found.as_mut().ok().filter(|found| !bid.is_empty() && found.deal.bid.is_none())
        {
            deal.bid = Some(parse_bid(deal, &bid)?);
        }
        let of_deal = |deal: &LiveDeal| match deal.phase.is_final() {
            true => deal.references.clone(),
            false => deal
                .contracts()
                .flat_map(|(chain_index, own)| nodes::references(&*self.chains[chain_index.0].1, &own))
                .collect(),
        };
        let references = found.as_ref().map_or(Vec::new(), |found| of_deal(&found.deal));
        let respond = move || api::GetStatementResponse {
            references,
            statement: found.as_ref().ok().map(|snapshot| statement(snapshot, false)),
            entry: Some(entry(found)),
        };
        Ok(Response::new(elsewhere(respond).await?))
    }

    async fn list_history(
        &self,
        request: Request<api::ListHistoryRequest>,
    ) -> Answer<api::ListHistoryResponse> {
        let (deals, next_page_token) =
            self.lookup.list(request.into_inner().page.unwrap_or_default()).await?;
        let respond = move || {
            let (mut page, mut bytes) =
                (api::ListHistoryResponse { entries: Vec::new(), next_page_token }, 0);
            for found in deals {
                let key = found.as_ref().ok().map(|found| key_of(&found.deal.agreement));
                let entry = entry(found);
                bytes += entry.encoded_len();
                page.entries.push(entry);
                if let Some(key) = key.filter(|_| bytes > PAGE_BYTES) {
                    page.next_page_token = hex::encode(key);
                    break;
                }
            }
            page
        };
        Ok(Response::new(elsewhere(respond).await?))
    }

    async fn cancel(&self, request: Request<api::CancelRequest>) -> Answer<api::CancelResponse> {
        self.lookup.handle.ask(messages::Request::WarmUp).await?;
        let summary =
            self.lookup.decide(&request.get_ref().id, "cancelled", messages::Request::Cancel).await?;
        Ok(Response::new(api::CancelResponse { summary }))
    }

    async fn send(&self, request: Request<api::SendRequest>) -> Answer<api::SendResponse> {
        Ok(Response::new(
            payment::send(&self.lookup.handle, (&self.chains, &self.paying), request.into_inner()).await?,
        ))
    }

    async fn reload(&self, _: Request<api::ReloadRequest>) -> Answer<api::ReloadResponse> {
        Ok(Response::new(api::ReloadResponse { warnings: self.reloader.reload().await? }))
    }

    async fn drain(&self, request: Request<api::DrainRequest>) -> Answer<api::DrainResponse> {
        self.lookup.handle.ask(messages::Request::Drain(!request.get_ref().resume)).await?;
        self.lookup.handle.ask(messages::Request::Diagnose).await?;
        let is_resuming = request.get_ref().resume;
        let count = move |Machine { agent, .. }: &Machine| {
            if !is_resuming {
                agent.check_recovered()?;
                (!agent.is_surveying).then_some(()).ok_or(Refusal::TooSoon)?;
            }
            // One that is still offered and being written has the agent's signature on its way out.
            let is_live = |phase, is_writing| {
                matches!(phase, Phase::Signed | Phase::Active) || (phase == Phase::Offered && is_writing)
            };
            Ok::<_, Refusal>(
                (agent.deals.values().filter(|deal| is_live(deal.phase, deal.writing.is_some())).count()
                    + agent.strays) as u32,
            )
        };
        Ok(Response::new(api::DrainResponse { live_deals: self.lookup.handle.read(count).await?? }))
    }

    async fn get_owed(&self, _: Request<api::GetOwedRequest>) -> Answer<api::GetOwedResponse> {
        let mut response = api::GetOwedResponse::default();
        let answers = self.chains.iter().map(async |(name, chain)| (name, chain.undelivered().await));
        for (name, answer) in join_all(answers).await {
            match answer {
                Ok(payouts) => response.owed.extend(payouts.into_iter().map(|payout| api::Owed {
                    chain: name.clone(),
                    amount: payout.amount.decimal(payout.asset.decimals).to_string(),
                    asset: payout.asset.symbol,
                    command: payout.command,
                })),
                Err(error) => response.problems.push(format!("{name}: {error}")),
            }
        }
        Ok(Response::new(response))
    }

    async fn get_address(&self, request: Request<api::GetAddressRequest>) -> Answer<api::GetAddressResponse> {
        self.lookup.handle.ask(messages::Request::CatchUp).await?;
        let connected = move |Machine { agent, .. }: &Machine| {
            let chain_index = agent.chains.named(&request.get_ref().chain)?;
            let chain = &agent.chains[chain_index];
            chain.connected().map(|_| chain_index).map_err(|why| chain.unavailable(why))
        };
        let chain_index = self.lookup.handle.read(connected).await??;
        let (chain, client) = self.chains[chain_index.0].clone();
        let unavailable = |why: earnest_link::ChainError| Refusal::ChainUnavailable {
            chain: chain.clone(),
            why: why.to_string(),
        };
        let address = client.address().await.map_err(unavailable)?;
        Ok(Response::new(api::GetAddressResponse { chain, address }))
    }

    async fn recover(&self, _: Request<api::RecoverRequest>) -> Answer<api::RecoverResponse> {
        self.lookup.handle.ask(messages::Request::Diagnose).await?;
        let Reply::Recovered(Recovered { taken_up, salvaged, problems }) =
            self.lookup.handle.ask(messages::Request::Recover).await?
        else {
            return Err(Refusal::Stopping.into());
        };
        Ok(Response::new(api::RecoverResponse { deals: taken_up, salvaged, problems }))
    }
}
