//! The account's money outside the playing of deals: balances, payments, receipts and recovery.

use std::collections::HashSet;
use std::sync::Arc;

use alloy_primitives::U256;
use async_trait::async_trait;
use earnest_core::{Agreement, Amount, DealId};
use earnest_link::{
    Balance, ChainError, Clues, Contract, FoundDeal, Payment, Receipts, Recovery, Salvage, Sum, Undelivered,
    Wallet,
};
use ed25519_dalek::SigningKey;

use crate::assets::{self, Token};
use crate::contract::Code;
use crate::payments::Payments;
use crate::read::costs;
use crate::recover::salvage::Recoverer;
use crate::{Error, EvmChain, leg};

impl EvmChain {
    pub(super) fn payer(&self) -> Payments<'_> {
        Payments { settings: &self.settings, sender: &self.sender }
    }

    fn recoverer(&self) -> Recoverer<'_> {
        Recoverer {
            settings: &self.settings,
            sender: &self.sender,
            memory: &self.memory,
            surveys: &self.surveys,
        }
    }
}

#[async_trait]
impl Wallet for EvmChain {
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError> {
        let (owner, mut balances) = (leg::address(account, "the account")?, Vec::new());
        // In this order, a payment that is mined meanwhile is counted twice, and not left out.
        let leaving = if owner == self.account() { self.payer().leaving().await? } else { Vec::new() };
        let alive = self.sender.endpoints.alive().await?;
        for (symbol, token) in assets::listed(&self.settings).collect::<Vec<_>>() {
            let told = alive.ask_newest(|rpc| async move { token.balance(&rpc, owner).await }).await?;
            let total = told.into_iter().max().unwrap_or_default();
            let own = leaving.iter().filter(|(asset, _)| asset == symbol).map(|(_, amount)| *amount);
            let leaving = assets::amount(own.fold(U256::ZERO, U256::saturating_add).min(total));
            balances.push(Balance { leaving, ..assets::amount(total).into() });
        }
        Ok(balances)
    }

    async fn address(&self) -> Result<String, ChainError> {
        Ok(self.account().to_string())
    }

    async fn pay(&self, to: &[u8], asset: &str, sum: Sum) -> Result<Payment, ChainError> {
        let payment = self.payer().pay(to, asset, sum).await;
        self.wake();
        payment
    }

    async fn payments(&self) -> Result<Vec<Payment>, ChainError> {
        Ok(self.payer().all().await?)
    }
}

#[async_trait]
impl Receipts for EvmChain {
    /// The terms name the contract, and the timeline has each call's block.
    fn references(&self, _: &Contract) -> Vec<(String, String)> {
        Vec::new()
    }

    async fn fees_paid(&self, contract: &Contract, heights: &[u64]) -> Result<Amount, ChainError> {
        let watched = &self.watched(contract)?;
        let count = |index: usize| async move {
            let logs = self.readers[index].logs.of_other(watched.address, watched.code());
            costs::fees_paid(&logs, self.account(), watched, heights).await
        };
        let counted = self.sender.endpoints.search(count).await?.into_iter().map(|(_, fees)| fees).max();
        Ok(assets::amount(counted.ok_or(Error::Unsteady)?))
    }

    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        let (mut payouts, account) = (Vec::new(), self.account());
        let (assets, alive) = (self.assets().await?, self.sender.endpoints.alive().await?);
        for asset in assets {
            let token = Token::known(&asset);
            for (contract, code) in self.settings.deployments() {
                if code != Code::Deals && matches!(token, Token::Item(..)) {
                    continue;
                }
                let told =
                    alive.ask_newest(|rpc| async move { token.owed(&rpc, contract, account).await }).await?;
                if let Some(owed) = told.into_iter().max().filter(|owed| !owed.is_zero()) {
                    let command = token.withdrawal_command(&self.settings, contract);
                    payouts.push(Undelivered { asset: asset.clone(), amount: assets::amount(owed), command });
                }
            }
        }
        Ok(payouts)
    }
}

#[async_trait]
impl Recovery for EvmChain {
    async fn find(&self, after: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError> {
        Ok(self.recoverer().find(after, known).await?)
    }

    /// The contracts keep no terms.
    async fn terms_of(&self, _: DealId, _: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(None)
    }

    async fn salvage(&self, deal: DealId, clues: &Clues, key: &SigningKey) -> Result<Salvage, ChainError> {
        let salvage = self.recoverer().salvage(deal, clues, key, &self.assets().await?).await;
        self.wake();
        Ok(salvage?)
    }
}
