//! Finding deals, whether they are live, ended or damaged.

use std::{cmp::Reverse, sync::Arc};

use earnest_core::DealId;
use earnest_proto::agent::v1::{Details, ListDealsRequest, Phase, Summary};
use futures::Stream;
use redb::ReadTransaction;

use crate::{
    driver::handle::Handle,
    engine::{
        live_deal::LiveDeal,
        messages::{Reply, Request},
    },
    machine::Machine,
    refusal::Refusal,
    show::{details::details, snapshot::Snapshot},
    store::{
        database::Reader,
        record,
        tables::{self, RecordKey, id_in, key_of},
    },
};

#[derive(Clone)]
pub(crate) struct Lookup {
    pub(crate) handle: Handle,
    pub(crate) reader: Reader,
    pub(crate) own_key: [u8; 32],
}

/// A deal, or the summary of one whose record is damaged.
pub(crate) type Found = Result<Snapshot, Box<Summary>>;

fn damaged(key: &RecordKey) -> Found {
    Err(Box::new(Summary {
        id: id_in(key).to_string(),
        phase: Phase::Damaged.into(),
        start_ms: u64::from_be_bytes(std::array::from_fn(|place| key[place])),
        problem: "its stored record is damaged".into(),
        ..Summary::default()
    }))
}

/// Runs slow work where it holds up no deal.
pub(crate) async fn elsewhere<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    earnest_service::elsewhere(work).await.ok_or(Refusal::Stopping)
}

impl Lookup {
    pub(crate) async fn read_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let reader = self.reader.clone();
        elsewhere(move || reader.read(work)).await?
    }

    /// Up to `limit` ended deals whose keys pass `wanted`, the latest first, from below `before`.
    async fn ended(
        &self,
        before: Option<RecordKey>,
        limit: usize,
        wanted: impl Fn(&RecordKey) -> bool + Send + 'static,
    ) -> Result<Vec<(RecordKey, Option<LiveDeal>)>, Refusal> {
        let own_key = self.own_key;
        self.read_disk(move |read| {
            Ok(record::decode_all(&tables::ended(read, before, limit, wanted)?, &own_key))
        })
        .await
    }

    /// The one deal whose id begins with `prefix`.
    pub(crate) async fn resolve(&self, prefix: &str) -> Result<DealId, Refusal> {
        let prefix = prefix.trim().to_ascii_lowercase();
        if let Ok(id) = prefix.parse() {
            return Ok(id);
        }
        let bound = |digit: &str| {
            format!("{prefix}{}", digit.repeat(64usize.saturating_sub(prefix.len()))).parse::<DealId>()
        };
        let (Ok(first), Ok(last), true) = (bound("0"), bound("f"), prefix.len() >= 4) else {
            return Err(Refusal::bad("give a deal's id, or at least its first 4 hex digits"));
        };
        let matches = move |id: &DealId| (first..=last).contains(id);
        let in_memory = move |Machine { agent, .. }: &Machine| -> Vec<DealId> {
            agent.deals.keys().copied().chain(agent.damaged.iter().map(id_in)).filter(matches).collect()
        };
        let mut found = self.handle.read(in_memory).await?;
        match self.ended(None, 2, move |key| matches(&id_in(key))).await {
            Ok(ended) => found.extend(ended.iter().map(|(key, _)| id_in(key))),
            // A live deal can be named even while the disk fails.
            Err(_) if !found.is_empty() => {}
            Err(refusal) => return Err(refusal),
        }
        found.sort_unstable();
        found.dedup();
        match found[..] {
            [id] => Ok(id),
            [] => Err(Refusal::NoSuchDeal(prefix)),
            _ => Err(Refusal::bad(format!("more than one deal begins with {prefix}; give more digits"))),
        }
    }

    /// One deal. One that has ended is linked to no chain.
    pub(crate) async fn find(&self, id: DealId) -> Result<Found, Refusal> {
        let in_memory = move |Machine { agent, .. }: &Machine| match agent.deal(id) {
            Ok(deal) => Some(Ok(Snapshot::of(agent, deal.clone()))),
            Err(_) => agent.damaged.iter().find(|key| id_in(key) == id).map(damaged),
        };
        if let Some(found) = self.handle.read(in_memory).await? {
            return Ok(found);
        }
        match self.ended(None, 1, move |key| id_in(key) == id).await?.pop() {
            Some((_, Some(deal))) => {
                self.handle.read(move |machine| Ok(Snapshot::of(&machine.agent, deal))).await
            }
            Some((key, None)) => Ok(damaged(&key)),
            None => Err(Refusal::no_deal(id)),
        }
    }

    pub(crate) async fn details(&self, id: DealId) -> Result<Details, Refusal> {
        match self.find(id).await? {
            Ok(snapshot) => elsewhere(move || details(&snapshot)).await,
            Err(summary) => Ok(Details { summary: Some(*summary), ..Details::default() }),
        }
    }

    /// Refuses an offer in which, at the policy's prices, the others gain by walking away.
    pub(crate) async fn check_prices(&self, prefix: &str) -> Result<(), Refusal> {
        let found = self.find(self.resolve(prefix).await?).await?;
        let Some(offer) = found.ok().filter(|found| found.deal.phase == Phase::Offered) else {
            return Ok(());
        };
        let loss = elsewhere(move || offer.worths()?.lost_to_walk_away()).await?;
        loss.map_or(Ok(()), |loss| Err(Refusal::WalkingAwayPays(loss)))
    }

    /// Passes a decision on one deal to the machine. `done` is what the deal would then be, such as "accepted".
    pub(crate) async fn decide(
        &self,
        prefix: &str,
        done: &str,
        request: impl FnOnce(DealId) -> Request,
    ) -> Result<Option<Summary>, Refusal> {
        let id = self.resolve(prefix).await?;
        match self.handle.ask(request(id)).await {
            Ok(Reply::Summary(summary)) => Ok(Some(*summary)),
            Ok(_) => Ok(None),
            // The machine knows only the live deals.
            Err(Refusal::NoSuchDeal(_)) => {
                let phase = self.find(id).await?.map_or(Phase::Damaged, |found| found.deal.phase);
                Err(Refusal::wrong_phase(phase, done))
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// A page of deals, and the token of the next.
    pub(crate) async fn list(&self, request: ListDealsRequest) -> Result<(Vec<Found>, String), Refusal> {
        let size = if request.page_size == 0 { 100 } else { request.page_size.min(1000) } as usize;
        let token = Some(request.page_token).filter(|token| !token.is_empty()).map(hex::FromHex::from_hex);
        let before: Option<RecordKey> =
            token.transpose().map_err(|_| Refusal::bad("the page token is malformed"))?;
        let (live_only, is_wanted) =
            (request.live_only, move |key: &RecordKey| before.is_none_or(|before| *key < before));
        let in_memory = move |Machine { agent, .. }: &Machine| -> Vec<(RecordKey, Found)> {
            let live = agent.deals.values().filter(|deal| !live_only || !deal.phase.is_final());
            let mut live: Vec<_> =
                live.map(|deal| (key_of(&deal.agreement), deal)).filter(|(key, _)| is_wanted(key)).collect();
            if live.len() > size + 1 {
                live.select_nth_unstable_by_key(size, |(key, _)| Reverse(*key));
                live.truncate(size + 1);
            }
            let flagged = agent.damaged.iter().filter(|key| is_wanted(key)).map(|key| (*key, damaged(key)));
            live.into_iter()
                .map(|(key, deal)| (key, Ok(Snapshot::of(agent, LiveDeal::clone(deal)))))
                .chain(flagged)
                .collect()
        };
        // Memory is read before the disk, so a deal that ends meanwhile is seen twice and not missed.
        let mut page = self.handle.read(in_memory).await?;
        if !live_only {
            let ended = self.ended(before, size + 1, |_| true).await?;
            let of_all = move |Machine { agent, .. }: &Machine| -> Vec<_> {
                let found = |key, deal: Option<LiveDeal>| {
                    deal.map_or_else(|| damaged(&key), |deal| Ok(Snapshot::of(agent, deal)))
                };
                ended.into_iter().map(|(key, deal)| (key, found(key, deal))).collect()
            };
            page.extend(self.handle.read(of_all).await?);
        }
        page.sort_by_key(|(key, _)| Reverse(*key));
        page.dedup_by_key(|(key, _)| *key);
        let next_page_token = if page.len() > size { hex::encode(page[size - 1].0) } else { String::new() };
        Ok((page.into_iter().take(size).map(|(_, found)| found).collect(), next_page_token))
    }

    /// A deal now and after each change. It is worked out when the client is ready for it, so a client
    /// that stops reading costs nothing and later sees the deal as it then stands.
    pub(crate) fn watch(&self, id: DealId) -> impl Stream<Item = Result<Details, Refusal>> + use<> {
        futures::stream::try_unfold(
            (Arc::new(self.clone()), None::<Details>),
            move |(lookup, last)| async move {
                let has_ended = |details: &Details| {
                    details.summary.as_ref().is_none_or(|summary| summary.phase().is_final())
                };
                while !last.as_ref().is_some_and(has_ended) {
                    let changes = lookup.handle.watch(id).await?;
                    let details = lookup.details(id).await?;
                    if last.as_ref() != Some(&details) {
                        return Ok(Some((details.clone(), (lookup, Some(details)))));
                    }
                    let mut changes = changes.ok_or_else(|| Refusal::no_deal(id))?;
                    lookup
                        .handle
                        .shutdown
                        .run_until_cancelled(changes.changed())
                        .await
                        .map(drop)
                        .ok_or(Refusal::Stopping)?;
                }
                Ok(None)
            },
        )
    }
}
