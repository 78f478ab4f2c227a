//! Finding deals, whether they are live, ended or damaged.

use std::{cmp::Reverse, sync::Arc};

use earnest_core::DealId;
use earnest_proto::agent::v1::{Details, ListDealsRequest, ListDealsResponse, Phase, Summary};
use futures::Stream;

use crate::{
    Shared,
    deal::Deal,
    error::Refusal,
    record::{RecordKey, id_in, key_of},
    store::Record,
};

fn damaged(key: &RecordKey, why: &str) -> Summary {
    let start_ms = u64::from_be_bytes(std::array::from_fn(|place| key[place]));
    Summary {
        id: id_in(key).to_string(),
        phase: Phase::Damaged.into(),
        start_ms,
        problem: why.into(),
        ..Summary::default()
    }
}

impl Shared {
    fn decode(&self, (key, bytes): &Record) -> Result<Deal, Box<Summary>> {
        Deal::decode(key, bytes, &self.identity.public_key())
            .ok_or_else(|| damaged(key, "its stored record is damaged").into())
    }

    /// The one deal whose id begins with `prefix`.
    pub(crate) async fn resolve(&self, prefix: &str) -> Result<DealId, Refusal> {
        let prefix = prefix.trim().to_ascii_lowercase();
        if let Ok(id) = prefix.parse() {
            return Ok(id);
        }
        if !(4..64).contains(&prefix.len()) || !prefix.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Refusal::bad("give a deal's id, or at least its first 4 hex digits"));
        }
        let wanted = prefix.clone();
        let matches = move |id: DealId| id.to_string().starts_with(&wanted);
        let mut found: Vec<DealId> = {
            let book = self.book();
            book.deals
                .keys()
                .copied()
                .chain(book.flagged.keys().map(id_in))
                .filter(|&id| matches(id))
                .collect()
        };
        // A live deal can be named even while the disk fails.
        let ended = self.store.ended(None, 2, move |key| matches(id_in(key))).await;
        found.extend(
            ended
                .or_else(|error| if found.is_empty() { Err(error) } else { Ok(Vec::new()) })?
                .iter()
                .map(|(key, _)| id_in(key)),
        );
        found.sort_unstable();
        found.dedup();
        match found[..] {
            [id] => Ok(id),
            [] => Err(Refusal::NoSuchDeal(prefix)),
            _ => Err(Refusal::bad(format!("more than one deal begins with {prefix}; give more digits"))),
        }
    }

    pub(crate) async fn find(&self, id: DealId) -> Result<Details, Refusal> {
        let only = |summary| Details { summary: Some(summary), ..Details::default() };
        {
            let book = self.book();
            if let Some(deal) = book.deals.get(&id) {
                return Ok(self.details(deal, &book.chains));
            }
            if let Some((key, why)) = book.flagged.iter().find(|(key, _)| id_in(key) == id) {
                return Ok(only(damaged(key, why)));
            }
        }
        let ended = self.store.ended(None, 1, move |key| id_in(key) == id).await?;
        let deal = self.decode(ended.first().ok_or_else(|| Refusal::no_deal(id))?);
        Ok(deal.map_or_else(|summary| only(*summary), |deal| self.details(&deal, &[])))
    }

    pub(crate) async fn summary(&self, id: DealId) -> Result<Option<Summary>, Refusal> {
        let live = self.book().deals.get(&id).map(|deal| deal.summary());
        Ok(if live.is_some() { live } else { self.find(id).await?.summary })
    }

    pub(crate) async fn list(&self, request: ListDealsRequest) -> Result<ListDealsResponse, Refusal> {
        let size = if request.page_size == 0 { 100 } else { request.page_size.min(1000) } as usize;
        let token = Some(request.page_token).filter(|token| !token.is_empty()).map(hex::FromHex::from_hex);
        let before: Option<RecordKey> =
            token.transpose().map_err(|_| Refusal::bad("the page token is malformed"))?;
        let is_wanted = |key: &RecordKey| before.is_none_or(|before| *key < before);
        // Memory is read before the disk, so a deal that ends meanwhile is seen twice and not missed.
        let mut page: Vec<(RecordKey, Summary)> = {
            let book = self.book();
            let live = book.deals.values().filter(|deal| !request.live_only || !deal.phase.is_final());
            let mut live: Vec<_> =
                live.map(|deal| (key_of(&deal.agreement), deal)).filter(|(key, _)| is_wanted(key)).collect();
            live.sort_unstable_by_key(|(key, _)| Reverse(*key));
            let flagged = book
                .flagged
                .iter()
                .filter(|(key, _)| is_wanted(key))
                .map(|(key, why)| (*key, damaged(key, why)));
            live.into_iter().take(size + 1).map(|(key, deal)| (key, deal.summary())).chain(flagged).collect()
        };
        if !request.live_only {
            let ended = self.store.ended(before, size + 1, |_| true).await?;
            page.extend(ended.iter().map(|record| {
                (record.0, self.decode(record).map_or_else(|summary| *summary, |deal| deal.summary()))
            }));
        }
        page.sort_by_key(|(key, _)| Reverse(*key));
        page.dedup_by_key(|(key, _)| *key);
        let next_page_token = if page.len() > size { hex::encode(page[size - 1].0) } else { String::new() };
        Ok(ListDealsResponse {
            deals: page.into_iter().take(size).map(|(_, summary)| summary).collect(),
            next_page_token,
        })
    }

    /// A deal now and after each change. It is worked out when the client is ready for it, so a client
    /// that stops reading costs nothing and later sees the deal as it then stands.
    pub(crate) fn watch(self: Arc<Self>, id: DealId) -> impl Stream<Item = Result<Details, Refusal>> {
        futures::stream::try_unfold((self, None::<Details>), move |(agent, last)| async move {
            let has_ended =
                |details: &Details| details.summary.as_ref().is_none_or(|summary| summary.phase().is_final());
            while !last.as_ref().is_some_and(has_ended) {
                let changes = agent.book().deal(id).map(Deal::watch);
                let details = agent.find(id).await?;
                if last.as_ref() != Some(&details) {
                    return Ok(Some((details.clone(), (agent, Some(details)))));
                }
                let mut changes = changes?;
                agent
                    .shutdown
                    .run_until_cancelled(changes.changed())
                    .await
                    .map(drop)
                    .ok_or(Refusal::Stopping)?;
            }
            Ok(None)
        })
    }
}
