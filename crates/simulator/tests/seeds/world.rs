//! All that lies outside the agents' processes, and the links by which they reach it.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use earnest_link::{Answer, Endpoint, Outside, Proxies, Unanswered};
use earnest_party_agent::simulation::disk::{SimDisk, Survivors};
use reqwest::{StatusCode, Url};
use tokio::{runtime::Handle, time::sleep};
use tonic::service::Routes;

use crate::{
    chains::{APPROVE, Chain},
    plan::SUBJECT,
    story,
};

/// A run whose agents make more is going round in circles.
const MOST_REQUESTS: u64 = 2_000_000;

/// A transaction that a rival has signed and keeps back.
pub struct Kept {
    pub chain: usize,
    pub raw: Vec<u8>,
}

/// One party's machine and its links.
#[derive(Default)]
pub struct Site {
    pub disk: SimDisk,
    /// Where its peer port is served, while its agent runs.
    pub port: Option<(Handle, Routes)>,
    /// The round trip to each chain's nodes.
    pub latency_ms: [u64; 2],
    /// The chains that it cannot reach.
    pub is_cut_off: [bool; 2],
    /// The power fails as it next sends a transaction. This says whether that one gets out.
    pub fuse: Option<bool>,
    /// How many requests await their answers, and how many it has made.
    pub awaited: u32,
    pub requests: u64,
    /// How many of those sent a transaction.
    pub sends: usize,
    /// Once so many of its calls are mined, the next is kept back.
    pub keeps_call: Option<usize>,
    pub kept: Option<Kept>,
    /// It names another account for the subject on this chain.
    pub misnames_on: Option<Vec<u8>>,
}

pub struct World {
    pub now_ms: u64,
    pub chains: [Chain; 2],
    pub sites: Vec<Site>,
    /// When something last happened that an agent may have to answer.
    pub stirred_ms: u64,
    /// The subject's secrets that have been in no request, in hex.
    pub unspoken: Vec<String>,
}

#[derive(Clone)]
pub struct Shared(pub Arc<Mutex<World>>);

impl Shared {
    pub fn get(&self) -> MutexGuard<'_, World> {
        earnest_service::lock(&self.0)
    }

    /// Keeps the world from leaping ahead until the result is dropped.
    pub fn awaiting(&self, party: usize) -> Awaiting {
        let site = &mut self.get().sites[party];
        site.awaited += 1;
        site.requests += 1;
        assert!(site.requests < MOST_REQUESTS, "agent {party} makes requests without end");
        Awaiting(self.clone(), party)
    }
}

pub struct Awaiting(Shared, usize);

impl Drop for Awaiting {
    fn drop(&mut self) {
        self.0.get().sites[self.1].awaited -= 1;
    }
}

/// The URL of an endpoint. No socket is ever opened for it.
pub fn url(chain: usize, endpoint: usize) -> String {
    format!("http://localhost:{}", 1000 * (chain + 1) + endpoint)
}

/// The world as one process reaches it.
#[derive(Clone)]
pub struct Link {
    pub world: Shared,
    pub party: usize,
    /// How many power cuts there had been when the process began. After one more, it sends nothing.
    pub epoch: u64,
}

impl Outside for Link {
    fn endpoint(&self, url: &Url, _: Proxies) -> Result<Box<dyn Endpoint>, Unanswered> {
        let port = usize::from(url.port().unwrap());
        Ok(Box::new(Line { link: self.clone(), chain: port / 1000 - 1, endpoint: port % 1000 }))
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.world.get().now_ms)
    }
}

struct Line {
    link: Link,
    chain: usize,
    endpoint: usize,
}

/// The transaction that a request sends, if it sends one.
fn transaction_in(body: &str) -> Option<Vec<u8>> {
    if !body.contains("\"sendrawtransaction\"") && !body.contains("\"eth_sendRawTransaction\"") {
        return None;
    }
    let request: serde_json::Value = serde_json::from_str(body).unwrap();
    let request = request.get(0).unwrap_or(&request);
    hex::decode(request["params"][0].as_str()?.trim_start_matches("0x")).ok()
}

impl Line {
    /// Returns whether a transaction reaches its node.
    fn lets_through(&self, world: &mut World, raw: Vec<u8>) -> bool {
        let party = self.link.party;
        let mined =
            || world.chains.iter().flat_map(|chain| chain.spendings(party)).filter(|it| !it.is_approval);
        let is_approval = raw.windows(APPROVE.len()).any(|bytes| bytes == APPROVE);
        let keeps =
            world.sites[party].keeps_call.is_some_and(|count| !is_approval && mined().count() >= count);
        let (site, name) = (&mut world.sites[party], world.chains[self.chain].network.name());
        story::note("send", format_args!("agent {party} to {name} {}, {} bytes", self.endpoint, raw.len()));
        if keeps || site.kept.is_some() {
            site.kept.get_or_insert(Kept { chain: self.chain, raw });
            return false;
        }
        site.sends += 1;
        site.fuse.take().is_none_or(|gets_out| {
            site.disk.cut_power(Survivors::None);
            gets_out
        })
    }
}

#[async_trait]
impl Endpoint for Line {
    async fn post(&self, _: Option<&[u8]>, body: Vec<u8>, patience: Duration) -> Result<Answer, Unanswered> {
        let Link { world, party, epoch } = &self.link;
        let (reply, latency) = {
            let (mut world, text) = (world.get(), std::str::from_utf8(&body).unwrap());
            let site = &world.sites[*party];
            if site.is_cut_off[self.chain] || site.disk.power_cuts() != *epoch {
                return Err(Unanswered { may_have_arrived: false, why: "connection refused".into() });
            }
            let latency = Duration::from_millis(site.latency_ms[self.chain]);
            story::note_request(&body);
            if *party == SUBJECT {
                world.unspoken.retain(|secret| !text.contains(secret));
            }
            let arrives = transaction_in(text).is_none_or(|raw| self.lets_through(&mut world, raw));
            (arrives.then(|| world.chains[self.chain].handle(self.endpoint, &body)), latency)
        };
        // Nobody waits for a transaction that was kept back.
        let _awaiting = reply.is_some().then(|| world.awaiting(*party));
        let Some(reply) = reply.flatten().filter(|_| latency < patience) else {
            sleep(patience).await;
            return Err(Unanswered { may_have_arrived: true, why: "operation timed out".into() });
        };
        sleep(latency).await;
        Ok(Answer {
            status: StatusCode::from_u16(reply.status).unwrap(),
            retry_after: None,
            body: reply.body,
        })
    }
}
