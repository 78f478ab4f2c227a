//! The wallet's balance and payments, and what its deals have cost.

use async_trait::async_trait;
use bitcoin::ScriptBuf;
use earnest_core::Amount;
use earnest_link::{Balance, ChainError, ChainRules, Contract, Payment, Receipts, Sum, Undelivered, Wallet};

use super::BitcoinChain;
use crate::{Error, monitor::id_of};

#[async_trait]
impl Wallet for BitcoinChain {
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError> {
        if account != self.client.keys.account() {
            return Ok(vec![
                Amount::from(self.audited.balance(&self.client, account).await?.to_sat()).into(),
            ]);
        }
        Ok(vec![self.client.current(|monitor| monitor.balance()).await?])
    }

    async fn address(&self) -> Result<String, ChainError> {
        let script =
            self.client.current(|monitor| monitor.coins().next_script(&self.client.keys, false)).await??;
        Ok(self.account_text(script.as_bytes()))
    }

    async fn pay(&self, to: &[u8], _: &str, sum: Sum) -> Result<Payment, ChainError> {
        let value = bitcoin::Amount::from_sat(sum.amount().units().try_into().unwrap_or(u64::MAX));
        let (to, is_less_fee) = (ScriptBuf::from_bytes(to.into()), matches!(sum, Sum::LessFee(_)));
        Ok(self.client.pay(to, value.min(bitcoin::Amount::MAX_MONEY), is_less_fee).await?)
    }

    async fn payments(&self) -> Result<Vec<Payment>, ChainError> {
        Ok(self.client.current(|monitor| monitor.payments()).await?)
    }
}

#[async_trait]
impl Receipts for BitcoinChain {
    fn references(&self, contract: &Contract) -> Vec<(String, String)> {
        self.client.monitor().references(id_of(contract))
    }

    async fn fees_paid(&self, contract: &Contract, _: &[u64]) -> Result<Amount, ChainError> {
        let fees = self.client.current(|monitor| monitor.fees_paid(id_of(contract))).await?;
        Ok(fees.ok_or_else(|| Error::unfit("the record of what was sent has been lost"))?.to_sat().into())
    }

    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        Ok(Vec::new())
    }
}
