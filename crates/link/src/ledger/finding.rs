//! Reads from a node what a [`Search`] asks for.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use earnest_core::{Agreement, DealId};
use earnest_proto::ledger::v1 as wire;
use ed25519_dalek::SigningKey;

use super::{
    client::{Connection, Ledger, PATIENT, unreachable, within},
    search::Search,
};
use crate::{ChainError, Clues, FoundDeal, Recovery, Salvage};

impl Ledger {
    async fn search_receipts(
        &self,
        after: Option<u64>,
        known: &HashSet<DealId>,
    ) -> Result<Search, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let last = self.height().await?;
        let from_height = Some(after.map_or(0, |height| height.saturating_add(1)));
        let request = wire::SubscribeRequest { from_height, account: info.account.clone(), heartbeat_ms: 0 };
        let mut stream = within(PATIENT, client.subscribe(request)).await?;
        let mut search = Search::default();
        loop {
            let next =
                tokio::time::timeout(PATIENT, stream.message()).await.map_err(|_| ChainError::Silent)?;
            let message = next.map_err(|status| unreachable(&status))?.ok_or(ChainError::Silent)?;
            message.receipts.iter().for_each(|receipt| search.add_receipt(receipt, &info.account, known));
            if message.complete && message.header.is_some_and(|header| header.height >= last) {
                return Ok(search);
            }
        }
    }

    /// Makes a search's second and third passes.
    async fn complete(&self, mut search: Search) -> Result<Vec<FoundDeal>, ChainError> {
        self.read_contracts(&search.addresses(), |page| search.add_contract(&page)).await?;
        for height in search.heights() {
            self.search_block(height, &mut search).await?;
        }
        Ok(search.finish())
    }

    async fn search_block(&self, height: u64, search: &mut Search) -> Result<(), ChainError> {
        let (mut client, mut offset) = (self.connection()?.client, 0u32);
        loop {
            let page = within(PATIENT, client.get_block(wire::GetBlockRequest { height, offset })).await?;
            page.transactions.iter().for_each(|transaction| search.add_transaction(transaction));
            offset = offset.saturating_add(page.transactions.len() as u32);
            if page.transactions.is_empty() || page.header.is_none_or(|header| offset >= header.transactions)
            {
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Recovery for Ledger {
    async fn find(&self, after: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError> {
        self.complete(self.search_receipts(after, known).await?).await
    }

    async fn terms_of(&self, deal: DealId, start_ms: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(self.complete(Search::for_deal(deal, start_ms)).await?.pop().and_then(|found| found.terms))
    }

    /// A contract's first call brings its terms, so a deal whose terms are lost has nothing here.
    async fn salvage(&self, _: DealId, _: &Clues, _: &SigningKey) -> Result<Salvage, ChainError> {
        Ok(Salvage::default())
    }
}
