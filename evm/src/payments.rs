//! Payments out of the account, outside any deal, and what became of each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::SolEvent;
use earnest_core::Amount;
use earnest_link::{ChainError, Stage};
use earnest_service::lock;

use crate::assets::{self, Token};
use crate::contract::{Erc20, Erc721, Transfers};
use crate::rpc::types::Receipt;
use crate::send::sender::Sender;
use crate::settings::Confirmations;
use crate::{Error, Message, Rpc, Settings, deployment, parse_address};

/// The most blocks that one look reads in search of the transaction that took a nonce.
const BLOCKS_PER_LOOK: u64 = 16;

#[derive(Clone, Copy)]
struct Payment {
    to: Address,
    /// `None` for the native coin.
    token: Option<Address>,
    listed: Token,
    amount: Amount,
    nonce: u64,
    /// No transaction up to this block has its nonce.
    searched_height: u64,
}

enum Fate {
    Open,
    Paid,
    Failed(String),
}

pub(crate) struct Payments {
    rpc: Rpc,
    settings: Arc<Settings>,
    /// By the hash under which each was first pooled.
    sent: Mutex<BTreeMap<B256, Payment>>,
}

impl Payments {
    pub(crate) fn new(rpc: Rpc, settings: Arc<Settings>) -> Self {
        Self { rpc, settings, sent: Mutex::default() }
    }

    pub(crate) fn parse_payee(&self, text: &str) -> Result<Address, ChainError> {
        let address = parse_address(text.trim()).map_err(|error| ChainError::Refused(error.to_string()))?;
        self.check_payee(address)
    }

    fn check_payee(&self, address: Address) -> Result<Address, ChainError> {
        let token = assets::listed(&self.settings).skip(1).find(|(_, token)| token.address() == address);
        let what = match token {
            Some((symbol, _)) => format!("the contract of the token {symbol}"),
            None if address == self.settings.contract => "the swap contract".into(),
            None if Some(address) == self.settings.deals_contract => "the deals contract".into(),
            None if Some(address) == self.settings.bitcoin_contract => {
                "the contract for Bitcoin swaps".into()
            }
            None if address.is_zero() => "the zero address".into(),
            None => return Ok(address),
        };
        Err(ChainError::Refused(format!("{address} is {what}, and what is paid to it is lost")))
    }

    /// An error means that nothing was sent.
    pub(crate) async fn pay(
        &self,
        sender: &Sender,
        to: &[u8],
        asset: &str,
        units: Amount,
    ) -> Result<earnest_link::Payment, ChainError> {
        let amount = U256::from(units.units());
        let to = Address::try_from(to).map_err(|_| ChainError::Refused("an address has 20 bytes".into()))?;
        // A payment to itself could not be told from the empty transaction that takes a lost one's place.
        if self.check_payee(to)? == sender.account {
            return Err(ChainError::Refused("that is the paying account itself".into()));
        }
        deployment::verify_chain(&self.rpc, self.settings.chain_id).await?;
        let listed =
            assets::listed(&self.settings).find(|(symbol, _)| *symbol == asset).map(|(_, token)| token);
        let token = listed.map(Token::address).filter(|token| !token.is_zero());
        let message = match listed {
            Some(Token::Coin) => Message::pay(to, amount),
            Some(Token::Fungible(token)) => Message::call(token, &Transfers::transferCall { to, amount }),
            Some(Token::Item(token, id)) if amount == U256::ONE => {
                Message::call(token, &Erc721::safeTransferFromCall { from: sender.account, to, id })
            }
            Some(Token::Item(..)) => return Err(ChainError::Refused(format!("there is only one {asset}"))),
            None => return Err(ChainError::Refused(format!("this chain has no asset {asset:?}"))),
        };
        if token.is_some() {
            let answer = self.rpc.rehearse(sender.account, &message).await?;
            // Some tokens return nothing when they succeed.
            if !answer.is_empty() && answer.iter().all(|byte| *byte == 0) {
                return Err(ChainError::Refused(format!("the token {asset} declines the transfer")));
            }
        }
        let searched_height = self.confirmed_height().await?;
        let (nonce, id) = sender.caller.lock().await.pay(message).await?;
        let listed = listed.unwrap_or(Token::Coin);
        let payment = Payment { to, token, listed, amount: units, nonce, searched_height };
        lock(&self.sent).insert(id, payment);
        Ok(self.report(id, payment, Stage::Waiting))
    }

    fn report(&self, id: B256, payment: Payment, stage: Stage) -> earnest_link::Payment {
        let asset = assets::listed(&self.settings).find(|(_, token)| *token == payment.listed);
        let asset = asset.map(|(symbol, _)| symbol.clone()).unwrap_or_default();
        let (id, to) = (id.to_vec(), payment.to.to_vec());
        earnest_link::Payment { transaction: id.clone(), id, to, asset, amount: payment.amount, stage }
    }

    pub(crate) async fn all(&self, sender: &Sender) -> Result<Vec<earnest_link::Payment>, Error> {
        let (sent, mut all) = (lock(&self.sent).clone(), Vec::new());
        for (id, payment) in sent {
            let stage = match self.fate(sender, id, payment).await? {
                Fate::Open => Stage::Waiting,
                Fate::Paid => Stage::Confirmed,
                Fate::Failed(why) => Stage::Failed(why),
            };
            all.push(self.report(id, payment, stage));
        }
        Ok(all)
    }

    async fn confirmed_height(&self) -> Result<u64, Error> {
        Ok(match self.settings.confirmations {
            Confirmations::Blocks(count) => self.rpc.head().await?.height().saturating_sub(count.get() - 1),
            Confirmations::Tag(tag) => self.rpc.named_header(tag).await?.height(),
        })
    }

    async fn fate(&self, sender: &Sender, id: B256, payment: Payment) -> Result<Fate, Error> {
        if self.rpc.mined_nonce(sender.account).await? <= payment.nonce {
            return Ok(Fate::Open);
        }
        let confirmed_height = self.confirmed_height().await?;
        let hashes = sender.caller.lock().await.hashes(payment.nonce);
        for &hash in hashes.iter().rev() {
            let Some(receipt) = self.rpc.receipt(hash).await? else { continue };
            let height: u64 = receipt.block_number.to();
            if height > confirmed_height || receipt.block_hash != Some(self.rpc.header(height).await?.hash) {
                return Ok(Fate::Open);
            }
            return self.judge(sender.account, payment, hash, &receipt).await;
        }

        // A server that lags has no receipt either, so only the sight of the other transaction will do.
        let last_height = confirmed_height.min(payment.searched_height.saturating_add(BLOCKS_PER_LOOK));
        for height in payment.searched_height.saturating_add(1)..=last_height {
            let own = self.rpc.sent_in(height, sender.account).await?;
            match own.iter().find(|sent| sent.nonce == Some(U256::from(payment.nonce))) {
                Some(sent) if hashes.contains(&sent.hash) => return Ok(Fate::Open),
                Some(sent) => return Ok(displaced_by(sent.hash)),
                None => lock(&self.sent).insert(id, Payment { searched_height: height, ..payment }),
            };
        }
        Ok(Fate::Open)
    }

    async fn judge(
        &self,
        from: Address,
        payment: Payment,
        hash: B256,
        receipt: &Receipt,
    ) -> Result<Fate, Error> {
        if receipt.to == Some(from) {
            return Ok(displaced_by(hash));
        }
        if receipt.status.is_zero() {
            return Ok(Fate::Failed(Error::Reverted(hash).to_string()));
        }
        match payment.token {
            Some(token) if !self.has_moved(token, from, payment.to, receipt).await? => {
                Ok(Fate::Failed(format!("the token moved nothing in transaction {hash}")))
            }
            _ => Ok(Fate::Paid),
        }
    }

    /// A receipt does not say what a call returned. So this goes by the token's log, or failing that, by its balances.
    async fn has_moved(
        &self,
        token: Address,
        from: Address,
        to: Address,
        receipt: &Receipt,
    ) -> Result<bool, Error> {
        let topics = [Transfers::Transfer::SIGNATURE_HASH, from.into_word(), to.into_word()];
        if receipt.logs.iter().any(|log| log.address == token && log.topics.starts_with(&topics)) {
            return Ok(true);
        }
        let height: u64 = receipt.block_number.to();
        let mut balances = Vec::new();
        for owner in [from, to] {
            let call = Erc20::balanceOfCall { owner };
            let before = self.rpc.view_at(token, &call, height.saturating_sub(1)).await?;
            balances.push(self.rpc.view_at(token, &call, height).await?.cmp(&before));
        }
        Ok(balances == [std::cmp::Ordering::Less, std::cmp::Ordering::Greater])
    }
}

fn displaced_by(hash: B256) -> Fate {
    Fate::Failed(format!("transaction {hash} took its nonce"))
}
