//! Balances and payments on the development chain.

use std::time::Duration;

use async_trait::async_trait;
use earnest_core::Amount;
use earnest_proto::{
    TransactionId,
    ledger::v1::{self as wire, transaction_body::Kind},
};
use earnest_service::lock;
use prost::Message;
use tonic::Code;

use super::{
    client::{Connection, Ledger, PATIENT, unreachable, within},
    codec::malformed,
};
use crate::{Balance, ChainError, Journal, KnownAsset, Notes, Payment, Sent, Stage, Sum, Wallet};

/// How many inclusion bounds a payment stays valid. Its sender can then know that one which is lost stays so.
const PAYMENT_BOUNDS: u64 = 10;
const SAVE_PATIENCE: Duration = Duration::from_secs(5);
/// How many payments that have ended are remembered.
const MOST_ENDED: usize = 1024;

/// The journal has each payment that waits, under its transaction's id in hex.
#[derive(Default)]
pub(super) struct Payments {
    all: Vec<Payment>,
    journal: Journal,
}

fn waiting(id: Vec<u8>, wire::Payment { to, asset, amount }: wire::Payment) -> Option<Payment> {
    Some(Payment {
        transaction: id.clone(),
        id,
        to,
        asset,
        amount: amount.parse().ok()?,
        stage: Stage::Waiting,
    })
}

impl Payments {
    pub(super) fn restore(notes: &Notes, journal: Journal) -> Self {
        let read = |(id, note): (&String, &Vec<u8>)| {
            waiting(hex::decode(id).ok()?, Message::decode(&note[..]).ok()?)
        };
        Self { all: notes.iter().filter_map(read).collect(), journal }
    }

    fn waiting(&self) -> impl Iterator<Item = &Payment> {
        self.all.iter().filter(|payment| payment.stage == Stage::Waiting)
    }

    fn end(&mut self, id: &[u8], stage: Stage) {
        self.all
            .iter_mut()
            .filter(|payment| payment.id == id)
            .for_each(|payment| payment.stage = stage.clone());
        self.journal.note(vec![(hex::encode(id), None)]);
        let surplus = (self.all.len() - self.waiting().count()).saturating_sub(MOST_ENDED);
        self.all.extract_if(.., |payment| payment.stage != Stage::Waiting).take(surplus).for_each(drop);
    }
}

impl Ledger {
    pub(super) async fn amounts(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let answer =
            within(PATIENT, client.get_balances(wire::GetBalancesRequest { account: account.to_vec() }))
                .await?;
        let of = |asset: &KnownAsset| {
            let balance = answer.balances.iter().find(|balance| balance.asset == asset.symbol);
            balance.and_then(|balance| balance.amount.parse().ok()).ok_or_else(|| malformed("balance"))
        };
        info.known.assets.iter().map(of).collect()
    }

    async fn stage_of(&self, id: &[u8]) -> Result<Stage, ChainError> {
        let expires_ms = id.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        let (has_expired, mut client) = (self.present_ms().await? >= expires_ms, self.connection()?.client);
        let asking = client.get_receipt(wire::GetReceiptRequest { transaction_id: id.to_vec() });
        let receipt = match tokio::time::timeout(PATIENT, asking).await.map_err(|_| ChainError::Silent)? {
            Ok(answer) => answer.into_inner().receipt,
            Err(status) if status.code() == Code::NotFound => None,
            Err(status) => return Err(unreachable(&status)),
        };
        Ok(match receipt {
            Some(receipt) if receipt.rejection != 0 => {
                Stage::Failed(receipt.rejection().as_str_name().into())
            }
            Some(_) => Stage::Confirmed,
            None if has_expired => Stage::Failed("it expired before any block took it".into()),
            None => Stage::Waiting,
        })
    }

    async fn follow_payments(&self) -> Result<(), ChainError> {
        let ids: Vec<_> = lock(&self.payments).waiting().map(|payment| payment.id.clone()).collect();
        for id in ids {
            match self.stage_of(&id).await? {
                Stage::Waiting => {}
                stage => lock(&self.payments).end(&id, stage),
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Wallet for Ledger {
    /// A payment that lands between the two questions is counted twice, which errs on the safe side.
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError> {
        self.follow_payments().await?;
        let info = self.connection()?.info;
        let leaving = |asset: &KnownAsset| {
            let payments = lock(&self.payments);
            let own =
                payments.waiting().filter(|payment| payment.asset == asset.symbol && account == info.account);
            Amount::checked_sum(own.map(|payment| payment.amount)).unwrap_or(Amount::MAX)
        };
        let leaving: Vec<Amount> = info.known.assets.iter().map(leaving).collect();
        let totals = self.amounts(account).await?.into_iter();
        Ok(totals.zip(leaving).map(|(total, leaving)| Balance { leaving, ..total.into() }).collect())
    }

    async fn address(&self) -> Result<String, ChainError> {
        Ok(hex::encode(self.key.verifying_key()))
    }

    async fn pay(&self, to: &[u8], asset: &str, sum: Sum) -> Result<Payment, ChainError> {
        let info = self.connection()?.info;
        let expires_ms =
            self.present_ms().await?.saturating_add(info.inclusion_bound_ms.saturating_mul(PAYMENT_BOUNDS));
        let order = wire::Payment { to: to.to_vec(), asset: asset.into(), amount: sum.amount().to_string() };
        let transaction = self.sign_payment(&info, Kind::Pay(order.clone()), expires_ms);
        let id = TransactionId::new(expires_ms, &transaction.body).0;
        let saving = lock(&self.payments)
            .journal
            .write(vec![(hex::encode(id), Some(order.encode_to_vec()))], SAVE_PATIENCE);
        let payment = waiting(id.into(), order).ok_or_else(|| malformed("amount"))?;
        let refusal = if saving.await {
            // After an error it may have arrived all the same, and only its receipt or its expiry can tell.
            let sent: Sent = self.send(vec![transaction]).await.into_iter().flatten().collect();
            sent.err().map(|why| why.to_string())
        } else {
            Some("it cannot be written down first".into())
        };
        let mut payments = lock(&self.payments);
        if let Some(why) = refusal {
            payments.journal.note(vec![(hex::encode(id), None)]);
            return Err(ChainError::Refused(why));
        }
        payments.all.push(payment.clone());
        Ok(payment)
    }

    async fn payments(&self) -> Result<Vec<Payment>, ChainError> {
        self.follow_payments().await?;
        Ok(lock(&self.payments).all.clone())
    }
}
