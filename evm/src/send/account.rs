//! Transactions outside any deal, each awaited until it is mined: deploying, and collecting credits.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256, U256, keccak256};
use earnest_core::Decimal;
use earnest_link::Internet;
use tokio::time::Instant;

use crate::assets::Token;
use crate::contract::Code;
use crate::rpc::endpoints::Endpoints;
use crate::rpc::types::{Header, Receipt};
use crate::send::fees;
use crate::send::gas::{Gas, PAYMENT};
use crate::send::order::{Order, Purpose};
use crate::send::outbox::Policy;
use crate::send::sender::Sender;
use crate::settings::{Pace, millis};
use crate::{Error, Message, Rpc, Wallet, deployment};

const FIRST_POLL: Duration = Duration::from_millis(20);
const SLOWEST_POLL: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(600);

/// An account that sends one transaction at a time.
pub struct Account {
    rpc: Rpc,
    sender: Sender,
    tell: fn(&str),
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

/// A wait for something that has been sent. No fault of the endpoint ends it.
struct Wait {
    give_up: Instant,
    pause: Duration,
    tell: fn(&str),
    last_fault: String,
}

impl Wait {
    fn new(tell: fn(&str)) -> Self {
        Self { give_up: Instant::now() + PATIENCE, pause: FIRST_POLL, tell, last_fault: String::new() }
    }

    /// Pauses before the next try. `false` once patience has run out.
    async fn goes_on(&mut self, fault: Option<&Error>) -> bool {
        if let Some(fault) = fault.map(Error::to_string).filter(|fault| *fault != self.last_fault) {
            (self.tell)(&format!("Still waiting, although {fault}."));
            self.last_fault = fault;
        }
        tokio::time::sleep(self.pause).await;
        self.pause = (self.pause * 3 / 2).min(SLOWEST_POLL);
        Instant::now() < self.give_up
    }
}

impl Account {
    /// Uses `wallet` on chain `chain_id`, bidding at most `max_fee_gwei` for a unit of gas if that is given.
    pub async fn connect(
        rpc: Rpc,
        wallet: Wallet,
        chain_id: u64,
        max_fee_gwei: Option<Decimal>,
    ) -> Result<Self, Error> {
        deployment::verify_chain(&rpc, chain_id).await?;
        let policy = Policy {
            account: wallet.address(),
            chain_id,
            confirming: (1, 0),
            round_ms: millis(SLOWEST_POLL),
            inclusion_bound_ms: millis(PATIENCE),
            max_fee: max_fee_gwei.map(fees::wei).transpose()?,
            filler_gas: PAYMENT.gas,
        };
        let pace = Pace {
            block_interval: SLOWEST_POLL,
            inclusion_bound: PATIENCE,
            live_poll: SLOWEST_POLL,
            confirming_ms: 0,
        };
        Ok(Self {
            sender: Sender::new(
                Endpoints::new(vec![rpc.clone()], Arc::new(Internet), pace),
                wallet,
                policy,
                None,
            ),
            rpc,
            tell: |news| tracing::info!("{news}"),
        })
    }

    /// Has `tell` hear, in sentences, each hash that is sent and each fault that is waited out.
    pub fn telling(self, tell: fn(&str)) -> Self {
        Self { tell, ..self }
    }

    /// The account's address.
    pub fn address(&self) -> Address {
        self.sender.policy.account
    }

    /// Sends a message, and waits up to ten minutes for it to be mined.
    pub async fn transact(&mut self, message: Message) -> Result<Mined, Error> {
        let mut turn = self.sender.turn().await?;
        let gas = Gas::around(turn.estimate(&message, u64::MAX).await?, 0);
        let nonce = turn.send(vec![Order::plain(message, Purpose::Call, gas)], None).await?;
        let mut head = turn.alive.latest;
        drop(turn);
        let mut hashes = Vec::new();
        let mut wait = Wait::new(self.tell);
        loop {
            let sent = self.sender.outbox().await.by_nonce.get(&nonce).map(|sent| sent.hashes.clone());
            for hash in sent.into_iter().flatten().skip(hashes.len()) {
                (self.tell)(&format!("Sent transaction {hash}."));
                hashes.push(hash);
            }
            let fault = match self.look_for(&hashes, &mut head).await {
                Ok(Some((transaction, receipt))) => return self.conclude(transaction, &receipt),
                Ok(None) => None,
                Err(error) => Some(error),
            };
            if !wait.goes_on(fault.as_ref()).await {
                return Err(Error::NotMined(hashes.last().copied().unwrap_or_default()));
            }
        }
    }

    fn conclude(&self, transaction: B256, receipt: &Receipt) -> Result<Mined, Error> {
        if receipt.status.is_zero() {
            return Err(Error::Reverted(transaction));
        }
        (self.tell)(&format!("Mined in block {}.", receipt.block_number));
        Ok(Mined { transaction, gas: receipt.gas_used.to(), created: receipt.contract_address })
    }

    /// Finds the version that was mined, or else raises the bid if a block has passed it by.
    async fn look_for(
        &mut self,
        hashes: &[B256],
        seen: &mut Header,
    ) -> Result<Option<(B256, Receipt)>, Error> {
        let mut outcome = Ok(None);
        for &hash in hashes.iter().rev() {
            match self.rpc.receipt(hash).await {
                Ok(Some(receipt)) => return Ok(Some((hash, receipt))),
                Ok(None) => {}
                // geth refuses to look for a hash while it builds its index.
                Err(error @ Error::Refused { .. }) => outcome = Err(error),
                Err(error) => return Err(error),
            }
        }
        let head = self.rpc.head().await?;
        if std::mem::replace(seen, head) != head {
            self.sender.rebroadcast().await?;
        }
        outcome
    }

    /// Deploys the swap contract, checks the deployed code, and returns its address.
    pub async fn deploy(&mut self) -> Result<(Address, Mined), Error> {
        self.create(Code::Swap).await
    }

    /// The same for the contract that holds multi-party swaps, brokered deals and auctions.
    pub async fn deploy_deals(&mut self) -> Result<(Address, Mined), Error> {
        self.create(Code::Deals).await
    }

    /// The same for the contract that holds swaps against Bitcoin.
    pub async fn deploy_for_bitcoin(&mut self) -> Result<(Address, Mined), Error> {
        self.create(Code::BitcoinSwap).await
    }

    /// Requires that these addresses hold the swap contract and the deals contract.
    pub async fn check_deployed(&self, swap: Option<Address>, deals: Option<Address>) -> Result<(), Error> {
        for (address, code) in [(swap, Code::Swap), (deals, Code::Deals)] {
            if let Some(address) = address {
                deployment::verify_code(&self.rpc, address, code).await?;
            }
        }
        Ok(())
    }

    async fn create(&mut self, code: Code) -> Result<(Address, Mined), Error> {
        let mined = self.transact(Message::create(code.creation())).await?;
        let address = mined.created.ok_or(Error::Reverted(mined.transaction))?;
        let mut wait = Wait::new(self.tell);
        loop {
            match deployment::verify_code(&self.rpc, address, code).await {
                Ok(()) => return Ok((address, mined)),
                Err(error @ Error::WrongCode { .. }) => return Err(error),
                // A server that lags has no code there yet.
                Err(Error::NotDeployed(_)) if wait.goes_on(Some(&Error::Unsteady)).await => {}
                Err(error) if wait.goes_on(Some(&error)).await => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends to `to` this account's undelivered payouts in `token` (zero for the native coin), and returns
    /// their amount. Sends no transaction if there are none. `swap` may be any of the contracts.
    pub async fn withdraw(&mut self, swap: Address, token: Address, to: Address) -> Result<U256, Error> {
        deployment::verify_either(&self.rpc, swap).await?;
        self.collect(swap, Token::at(token), to).await
    }

    /// The same for the ERC-721 token with this id, of which the amount is 1 or 0.
    pub async fn withdraw_nft(
        &mut self,
        deals: Address,
        token: Address,
        id: U256,
        to: Address,
    ) -> Result<U256, Error> {
        deployment::verify_code(&self.rpc, deals, Code::Deals).await?;
        self.collect(deals, Token::Item(token, id), to).await
    }

    async fn collect(&mut self, contract: Address, token: Token, to: Address) -> Result<U256, Error> {
        let is_ours = Code::is_known(keccak256(self.rpc.code(to).await?));
        if is_ours || to == token.address() {
            return Err(Error::BadConfig(
                "what is paid to Earnest's contracts, to the token's own or to the zero address is lost",
            ));
        }
        let owed = token.owed(&self.rpc, contract, self.address()).await?;
        if !owed.is_zero() {
            self.transact(token.withdrawal(contract, to)).await?;
        }
        Ok(owed)
    }
}
