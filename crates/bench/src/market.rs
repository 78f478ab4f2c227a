//! The processes under test: two chains, a market maker that proposes, and takers that accept by policy.

use std::{
    cell::Cell,
    ops::Range,
    time::{Duration, SystemTime},
};

use earnest_coordinator::{Daemon, Member, Pace, Sandbox};
use earnest_core::{Amount, Deal, Kind};
use earnest_dealfile::{DealFile, Options};
use earnest_proto::{
    agent::v1::{self as api, propose_request::Source},
    encode_deal,
    ledger::v1::{self as ledger, ledger_service_client::LedgerServiceClient},
};
use earnest_service::Dialler;
use futures::{StreamExt, TryStreamExt, future::try_join_all};
use serde_json::json;
use tonic::{Code, transport::Channel};

use crate::BenchError;

pub(crate) const MAKER: usize = 0;
const CHAINS: [(&str, &str); 2] = [("apricot", "APR"), ("banana", "BAN")];
/// Room for a call of every deal in one block, twice over.
const MEMPOOL: &str = "250000";
/// How an agent says that a deal would overfill a stretch of time. Its other overloads pass.
const NO_TIME: &str = "calls in time";
/// The wait before a proposal is made again.
pub(crate) const PAUSE: Duration = Duration::from_millis(50);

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

/// Deals for the maker to offer, each under a number.
pub(crate) struct Offers {
    pub(crate) taker: usize,
    pub(crate) delta_ms: u64,
    pub(crate) start_in_ms: u64,
    /// How the maker plays the deal of each number.
    pub(crate) deviations: fn(usize) -> Vec<String>,
}

/// What became of a proposal.
pub(crate) struct Proposed {
    /// False if the maker has no time for its calls.
    pub(crate) is_signed: bool,
    /// How often the maker was too busy to look at it.
    pub(crate) put_off: u64,
}

pub(crate) struct Market<'a> {
    sandbox: &'a Sandbox,
    keys: Vec<String>,
    /// The time of both chains' block 0.
    start: String,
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
        let start = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let (keys, nodes, ledgers, agents) = Default::default();
        let mut market = Self { sandbox, keys, start, nodes, ledgers, agents };
        for party in 0..=takers {
            market.keys.push(sandbox.make_key(&folder(party)).await?);
        }
        market.start_nodes(timing).await?;
        market.agents = try_join_all((0..=takers).map(|party| market.start_agent(party))).await?;
        try_join_all((0..=takers).map(|party| market.sync(party))).await?;
        Ok(market)
    }

    /// Starts the nodes, or starts them again on new ports.
    pub(crate) async fn start_nodes(&mut self, timing: Timing) -> Result<(), BenchError> {
        self.ledgers.clear();
        for mut node in self.nodes.drain(..) {
            node.kill().await;
        }
        for (name, token) in CHAINS {
            let coin = name.to_uppercase();
            let grants = self.keys.iter().flat_map(|key| {
                [&coin, token].map(|asset| json!({ "account": key, "asset": asset, "amount": "1e12" }))
            });
            let genesis = json!({
                "name": name, "start": self.start,
                "block_interval": format!("{}ms", timing.block_ms), "inclusion_blocks": timing.inclusion_blocks,
                "coin": { "symbol": coin, "faucet": 1 }, "token": [{ "symbol": token }], "balance": grants.collect::<Vec<_>>(),
            });
            let file = format!("{name}.toml");
            self.sandbox.write_toml(&file, &genesis)?;
            let place = ["--listen", "127.0.0.1:0", "--genesis", &file, "--data", name];
            let args = ["chain-node", "--supervised", "--mempool", MEMPOOL].into_iter().chain(place);
            let args = args.chain((timing.pace == Pace::Lockstep).then_some("--manual"));
            let node = self.sandbox.spawn(&format!("the node of {name}"), args).await?;
            self.ledgers.push(LedgerServiceClient::new(Dialler::new(node.told("url"), None)?.channel()));
            self.nodes.push(node);
        }
        Ok(())
    }

    async fn start_agent(&self, party: usize) -> Result<(Daemon, Member), BenchError> {
        let (name, previous) = (folder(party), self.agents.get(party).map(|(agent, _)| agent));
        let assets = CHAINS.map(
            |(chain, asset)| json!({ "chain": chain, "asset": asset, "largest_amount": 1000, "price": 1 }),
        );
        let config = json!({
            "name": name, "max_live_deals": 2_000_000,
            "chain": { "apricot": { "url": self.nodes[0].told("url") }, "banana": { "url": self.nodes[1].told("url") } },
            "peer": { "maker": { "key": self.keys[MAKER] } },
            "policy": {
                "peers": ["maker"], "least_premium": "1%", "longest_lock": "1d", "longest_free_option": "1d",
                "asset": assets,
            },
        });
        let agent = self.sandbox.start_agent(&name, &config, previous, &["--log-level", "warn"]).await?;
        let member = self.sandbox.member(&name, &name, &agent)?;
        Ok((agent, member))
    }

    /// Starts a killed agent again.
    pub(crate) async fn restart(&mut self, party: usize) -> Result<(), BenchError> {
        self.agents[party] = self.start_agent(party).await?;
        Ok(())
    }

    pub(crate) async fn make_blocks(&self, count: u64, as_if_late: bool) -> Result<(), BenchError> {
        let request = ledger::MakeBlocksRequest { count, as_if_late };
        try_join_all(self.ledgers.iter().map(async |ledger| ledger.clone().make_blocks(request).await))
            .await?;
        Ok(())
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

    /// A two-party deal between the maker and one taker.
    pub(crate) fn proposal(&self, taker: usize, deal: &Deal, start_in_ms: u64) -> api::ProposeRequest {
        let bob = api::Contact {
            name: "bob".into(),
            key: self.keys[taker].clone(),
            address: self.agents[taker].1.peer_url.clone(),
        };
        api::ProposeRequest {
            source: Some(Source::AnyDeal(encode_deal(deal))),
            me: "alice".into(),
            contacts: vec![bob],
            start_in_ms,
            play: None,
        }
    }

    /// Proposes one deal, trying again while the maker is too busy to look at it.
    pub(crate) async fn propose(&self, request: &api::ProposeRequest) -> Result<Proposed, BenchError> {
        for put_off in 0..1000 {
            match self.agents[MAKER].1.client.clone().propose(request.clone()).await {
                Ok(_) => return Ok(Proposed { is_signed: true, put_off }),
                Err(status)
                    if status.code() == Code::ResourceExhausted && status.message().contains(NO_TIME) =>
                {
                    return Ok(Proposed { is_signed: false, put_off });
                }
                Err(status) if matches!(status.code(), Code::ResourceExhausted | Code::Unavailable) => {}
                Err(status) => return Err(status.into()),
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(BenchError::Failed("the maker keeps refusing new deals".into()))
    }

    /// Offers the deals of these numbers, and returns how many were signed once the maker is playing those.
    pub(crate) async fn offer(&self, offers: &Offers, numbers: Range<usize>) -> Result<usize, BenchError> {
        let (example, signed) = (example("two-party", Some(offers.delta_ms))?, Cell::new(0));
        let propose = async |number| {
            let mut request =
                self.proposal(offers.taker, &vary(example.rules.deal(), number), offers.start_in_ms);
            request.play = Some(api::Play { deviations: (offers.deviations)(number), bid: String::new() });
            let proposed = self.propose(&request).await?;
            signed.set(signed.get() + usize::from(proposed.is_signed));
            Ok::<_, BenchError>(())
        };
        let mut tally = Tally::open(&self.agents[MAKER].1).await?;
        let proposing = futures::stream::iter(numbers).map(propose).buffer_unordered(256);
        let (mut proposing, mut is_proposing) = (std::pin::pin!(proposing.try_collect::<()>()), true);
        while is_proposing || tally.active < signed.get() {
            tokio::select! {
                done = &mut proposing, if is_proposing => is_proposing = done.map(|()| false)?,
                heard = tally.hear() => heard.map(drop)?,
            }
        }
        Ok(signed.get())
    }
}

/// A swap with amounts of its own, as real deals have, so that no two could share their rules.
fn vary(deal: &Deal, number: usize) -> Deal {
    let mut deal = deal.clone();
    if let Kind::TwoParty(swap) = &mut deal.kind {
        for transfer in &mut swap.transfers {
            let less = transfer.amount.checked_sub(Amount::from(number as u64));
            transfer.amount = less.unwrap_or(transfer.amount);
        }
    }
    deal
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

pub(crate) fn example(name: &str, delta_ms: Option<u64>) -> Result<DealFile, BenchError> {
    let source = earnest_dealfile::Source::example(name)
        .ok_or_else(|| BenchError::Failed(format!("there is no example {name}")))?;
    DealFile::parse(&source, &Options { delta_ms, ..Options::default() })
        .map_err(|error| BenchError::Failed(error.to_string()))
}
