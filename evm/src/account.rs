//! Transactions outside any deal, each awaited until it is mined: deploying, and collecting credits.

use std::time::Duration;

use alloy_primitives::{Address, B256, U256};
use earnest_core::Decimal;

use crate::contract::{self, HedgedSwap};
use crate::outbox::{Order, Outbox, Policy};
use crate::{Error, Message, Rpc, Wallet, config};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(600);

/// An account that sends one transaction at a time.
pub struct Account {
    rpc: Rpc,
    outbox: Outbox,
}

/// A transaction that succeeded.
#[derive(Clone, Copy, Debug)]
pub struct Mined {
    /// Its hash.
    pub transaction: B256,
    /// The gas that it used.
    pub gas: u64,
    /// The contract that it created, if any.
    pub created: Option<Address>,
}

impl Account {
    /// Uses `wallet` on chain `chain_id`, bidding at most `max_fee_gwei` for a unit of gas.
    pub async fn connect(
        rpc: Rpc,
        wallet: Wallet,
        chain_id: u64,
        max_fee_gwei: Decimal,
    ) -> Result<Self, Error> {
        contract::verify_chain(&rpc, chain_id).await?;
        let inclusion_bound_ms = config::millis(PATIENCE);
        let policy = Policy {
            chain_id,
            confirmations: 1,
            inclusion_bound_ms,
            fee_ceiling: config::wei(max_fee_gwei)?,
        };
        Ok(Self { outbox: Outbox::new(rpc.clone(), wallet, policy), rpc })
    }

    /// The account's address.
    pub fn address(&self) -> Address {
        self.outbox.account()
    }

    /// Sends a message, and waits up to ten minutes for it to be mined.
    pub async fn transact(&mut self, message: Message) -> Result<Mined, Error> {
        let give_up = tokio::time::Instant::now() + PATIENCE;
        let mut head = self.rpc.head().await?;
        let nonce = self.outbox.send(&head, Order::plain(message)).await?;
        let mut hashes = self.outbox.hashes(nonce).to_vec();
        loop {
            for &transaction in &hashes {
                match self.rpc.receipt(transaction).await? {
                    Some(receipt) if receipt.status.is_zero() => return Err(Error::Reverted(transaction)),
                    Some(receipt) => {
                        return Ok(Mined {
                            transaction,
                            gas: receipt.gas_used.to(),
                            created: receipt.contract_address,
                        });
                    }
                    None => {}
                }
            }
            if tokio::time::Instant::now() > give_up {
                return Err(Error::NotMined(hashes.last().copied().unwrap_or_default()));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            let latest = self.rpc.head().await?;
            if latest != head {
                head = latest;
                if let Err(error) = self.outbox.tend(&head).await {
                    tracing::warn!(%error, "could not send the transaction again");
                }
                hashes.extend(self.outbox.hashes(nonce).iter().skip(hashes.len()));
            }
        }
    }

    /// Deploys the swap contract, checks the deployed code, and returns its address.
    pub async fn deploy(&mut self) -> Result<(Address, Mined), Error> {
        let mined = self.transact(Message::create(contract::creation_code())).await?;
        let address = mined.created.ok_or(Error::Reverted(mined.transaction))?;
        contract::verify_code(&self.rpc, address).await?;
        Ok((address, mined))
    }

    /// Sends to `to` this account's undelivered payouts in `token` (zero for the native coin), and returns
    /// their amount. Sends no transaction if there are none.
    pub async fn withdraw(&mut self, swap: Address, token: Address, to: Address) -> Result<U256, Error> {
        contract::verify_code(&self.rpc, swap).await?;
        let owed = self.rpc.view(swap, &HedgedSwap::owedCall { owner: self.address(), token }).await?;
        if !owed.is_zero() {
            self.transact(Message::call(swap, &HedgedSwap::withdrawCall { token, to })).await?;
        }
        Ok(owed)
    }
}
