//! The processes under test: two chains, a market maker that proposes, and takers that accept by policy.

use std::time::Duration;

use earnest_coordinator::{Daemon, Member, Pace, Sandbox};
use earnest_proto::{
    agent::v1::{self as api, propose_request::Source},
    encode_deal,
    ledger::v1::{self as ledger, ledger_service_client::LedgerServiceClient},
};
use earnest_service::Dialler;
use futures::future::try_join_all;
use serde_json::json;
use tonic::{Code, transport::Channel};

use crate::BenchError;

pub(crate) const MAKER: usize = 0;
const CHAINS: [(&str, &str); 2] = [("apricot", "APR"), ("banana", "BAN")];

fn folder(party: usize) -> String {
    format!("party-{party}")
}

/// The pace of the chains.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) block_ms: u64,
    pub(crate) inclusion_blocks: u64,
    pub(crate) pace: Pace,
}

pub(crate) struct Market<'a> {
    sandbox: &'a Sandbox,
    keys: Vec<String>,
    pub(crate) nodes: Vec<Daemon>,
    pub(crate) ledgers: Vec<LedgerServiceClient<Channel>>,
    pub(crate) agents: Vec<(Daemon, Member)>,
}

impl<'a> Market<'a> {
    pub(crate) async fn open(
        sandbox: &'a Sandbox,
        timing: Timing,
        takers: usize,
    ) -> Result<Self, BenchError> {
        let mut market =
            Self { sandbox, keys: Vec::new(), nodes: Vec::new(), ledgers: Vec::new(), agents: Vec::new() };
        for party in 0..=takers {
            market.keys.push(sandbox.make_key(&folder(party)).await?);
        }
        for (name, token) in CHAINS {
            let coin = name.to_uppercase();
            let grants = market.keys.iter().flat_map(|key| {
                [&coin, token].map(|asset| json!({ "account": key, "asset": asset, "amount": "1e12" }))
            });
            let mut genesis = json!({
                "name": name, "block_interval": format!("{}ms", timing.block_ms), "inclusion_blocks": timing.inclusion_blocks,
                "coin": { "symbol": coin }, "token": [{ "symbol": token }], "balance": grants.collect::<Vec<_>>(),
            });
            if timing.pace == Pace::Lockstep {
                genesis["start"] = "2026-01-01T00:00:00Z".into();
            }
            let node = sandbox.start_node(name, &genesis, timing.pace).await?;
            market.ledgers.push(LedgerServiceClient::new(Dialler::new(node.told("url"), None)?.channel()));
            market.nodes.push(node);
        }
        market.agents = try_join_all((0..=takers).map(|party| market.start_agent(party))).await?;
        try_join_all((0..=takers).map(|party| market.sync(party))).await?;
        Ok(market)
    }

    async fn start_agent(&self, party: usize) -> Result<(Daemon, Member), BenchError> {
        let (name, previous) = (folder(party), self.agents.get(party).map(|(agent, _)| agent));
        let assets =
            CHAINS.map(|(chain, asset)| json!({ "chain": chain, "asset": asset, "largest_amount": 1000 }));
        let config = json!({
            "name": name, "max_live_deals": 2_000_000,
            "chain": { "apricot": { "url": self.nodes[0].told("url") }, "banana": { "url": self.nodes[1].told("url") } },
            "peer": { "maker": { "key": self.keys[MAKER] } },
            "policy": { "peers": ["maker"], "least_premium": "1%", "longest_lock": "1d", "asset": assets },
        });
        let agent = self.sandbox.start_agent(&name, &config, previous, &["--log-level", "warn"]).await?;
        let member = self.sandbox.member(&name, &name, &agent)?;
        Ok((agent, member))
    }

    /// Starts a killed agent again, and waits until it has sent all that its deals call for.
    pub(crate) async fn restart(&mut self, party: usize) -> Result<(), BenchError> {
        self.agents[party] = self.start_agent(party).await?;
        self.sync(party).await
    }

    pub(crate) async fn head(&self, chain: usize) -> Result<ledger::Header, BenchError> {
        Ok(self.ledgers[chain]
            .clone()
            .get_chain(ledger::GetChainRequest {})
            .await?
            .into_inner()
            .head
            .unwrap_or_default())
    }

    pub(crate) async fn sync(&self, party: usize) -> Result<(), BenchError> {
        let heights = [
            (CHAINS[0].0.into(), self.head(0).await?.height),
            (CHAINS[1].0.into(), self.head(1).await?.height),
        ];
        Ok(self.agents[party].1.sync(&heights).await?)
    }

    pub(crate) async fn status(&self, party: usize) -> Result<api::GetStatusResponse, BenchError> {
        Ok(self.agents[party].1.client.clone().get_status(api::GetStatusRequest {}).await?.into_inner())
    }

    /// The two-party example between the maker and one taker.
    pub(crate) fn proposal(
        &self,
        taker: usize,
        delta_ms: u64,
        start_in_ms: u64,
    ) -> Result<api::ProposeRequest, BenchError> {
        let deal = encode_deal(crate::example("two-party", Some(delta_ms))?.rules.deal());
        let bob = api::Contact {
            name: "bob".into(),
            key: self.keys[taker].clone(),
            address: self.agents[taker].1.peer_url.clone(),
        };
        Ok(api::ProposeRequest {
            source: Some(Source::Deal(deal)),
            me: "alice".into(),
            contacts: vec![bob],
            start_in_ms,
            play: None,
        })
    }

    /// Proposes one deal, trying again while the maker is too busy for it. Returns how often it was.
    pub(crate) async fn propose(&self, request: &api::ProposeRequest) -> Result<u64, BenchError> {
        for refusals in 0..1000 {
            match self.agents[MAKER].1.client.clone().propose(request.clone()).await {
                Ok(_) => return Ok(refusals),
                Err(status) if matches!(status.code(), Code::ResourceExhausted | Code::Unavailable) => {}
                Err(status) => return Err(status.into()),
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Err(BenchError::Failed("the maker keeps refusing new deals".into()))
    }
}

/// Counts the changes of phase that an agent announces.
pub(crate) struct Tally {
    changes: tonic::Streaming<api::WatchDealsResponse>,
    pub(crate) active: usize,
    pub(crate) completed: usize,
    /// Deals that have ended in any way.
    pub(crate) ended: usize,
}

impl Tally {
    pub(crate) async fn open(member: &Member) -> Result<Self, BenchError> {
        let changes = member.client.clone().watch_deals(api::WatchDealsRequest {}).await?.into_inner();
        Ok(Self { changes, active: 0, completed: 0, ended: 0 })
    }

    /// Waits for more changes, and returns how many of them were endings.
    pub(crate) async fn hear(&mut self) -> Result<usize, BenchError> {
        let deals =
            self.changes.message().await?.ok_or_else(|| BenchError::Failed("an agent stopped".into()))?.deals;
        let ended = deals.iter().filter(|deal| deal.phase().is_final()).count();
        self.active += deals.iter().filter(|deal| deal.phase() == api::Phase::Active).count();
        self.completed += deals.iter().filter(|deal| deal.outcome == "completed").count();
        self.ended += ended;
        Ok(ended)
    }
}
