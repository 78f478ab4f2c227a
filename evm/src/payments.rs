//! Payments out of the account, outside any deal, and what became of each.

use std::time::Duration;

use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::SolEvent;
use earnest_link::{ChainError, Stage, Sum};
use serde::{Deserialize, Serialize};

use crate::assets::{self, Token};
use crate::contract::{Erc20, Erc721, Transfers};
use crate::rpc::types::Receipt;
use crate::send::gas::{BURNT_TOKEN_PAYOUT, Gas, PAYMENT};
use crate::send::order::{Order, Purpose};
use crate::send::sender::Sender;
use crate::{Error, Message, Rpc, Settings, address};

/// The most blocks that one look reads in search of the transaction that took a nonce.
const BLOCKS_PER_LOOK: u64 = 16;

/// How many payments are kept once they have ended.
const MOST_ENDED: usize = 32;

/// A claim may be waiting for its turn meanwhile.
const DISK_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Payment {
    to: Address,
    asset: String,
    amount: U256,
    message: Message,
    pub(crate) nonce: u64,
    /// Its versions. The first is its id.
    pub(crate) hashes: Vec<B256>,
    /// No transaction up to this block has its nonce.
    searched_height: u64,
    /// Once its nonce is used in a confirmed block: by which transaction, and why that did not pay, if it did not.
    end: Option<(B256, Option<String>)>,
}

/// What one endpoint shows of a payment whose nonce is used, the least first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    SearchedTo(u64),
    Mined(B256),
    Failed(B256, String),
    Paid(B256),
}

impl Payment {
    fn report(&self, mined: Option<B256>, is_nonce_used: bool) -> earnest_link::Payment {
        let (transaction, stage) = match &self.end {
            Some((hash, None)) => (Some(*hash), Stage::Confirmed),
            Some((_, Some(why))) => (None, Stage::Failed(why.clone())),
            None if is_nonce_used && mined.is_some() => (mined, Stage::Mined),
            None => (None, Stage::Waiting),
        };
        let bytes = |hash: Option<&B256>| hash.map(|hash| hash.to_vec()).unwrap_or_default();
        earnest_link::Payment {
            id: bytes(self.hashes.first()),
            to: self.to.to_vec(),
            asset: self.asset.clone(),
            amount: assets::amount(self.amount),
            transaction: bytes(transaction.as_ref().or(self.hashes.last())),
            stage,
        }
    }
}

pub(crate) struct Payments<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) sender: &'a Sender,
}

impl Payments<'_> {
    pub(crate) fn parse_payee(&self, text: &str) -> Result<Address, ChainError> {
        let refused = |why: String| ChainError::Refused(why);
        let request = address::parse_request(text.trim()).map_err(|error| refused(error.to_string()))?;
        let own = self.settings.chain_id;
        if let Some(other) = request.chain_id.filter(|chain_id| *chain_id != own) {
            return Err(refused(format!("that address is for chain id {other}, and this chain's is {own}")));
        }
        if let Some(token) =
            request.token.filter(|token| !self.settings.tokens.values().any(|own| own == token))
        {
            return Err(refused(format!("it asks for the token {token}, which `tokens` does not list")));
        }
        self.check_payee(request.payee)
    }

    fn check_payee(&self, address: Address) -> Result<Address, ChainError> {
        let token = assets::listed(self.settings).skip(1).find(|(_, token)| token.address() == address);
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
        to: &[u8],
        asset: &str,
        sum: Sum,
    ) -> Result<earnest_link::Payment, ChainError> {
        let (from, refused) = (self.sender.policy.account, |why: String| Err(ChainError::Refused(why)));
        let to = Address::try_from(to).map_err(|_| ChainError::Refused("an address has 20 bytes".into()))?;
        // A payment to itself could not be told from the empty transaction that takes a lost one's place.
        if self.check_payee(to)? == from {
            return refused("that is the paying account itself".into());
        }
        let mut amount = U256::from(sum.amount().units());
        let listed =
            assets::listed(self.settings).find(|(symbol, _)| *symbol == asset).map(|(_, token)| token);
        let mut message = match listed {
            Some(Token::Coin) => Message::pay(to, amount),
            Some(Token::Fungible(token)) => Message::call(token, &Transfers::transferCall { to, amount }),
            Some(Token::Item(token, id)) if amount == U256::ONE => {
                Message::call(token, &Erc721::safeTransferFromCall { from, to, id })
            }
            Some(Token::Item(..)) => return refused(format!("there is only one {asset}")),
            None => return refused(format!("this chain has no asset {asset:?}")),
        };
        let mut turn = self.sender.turn().await?;
        if listed != Some(Token::Coin) {
            let message = &message;
            let answers = turn.alive.ask(|rpc| async move { rpc.rehearse(from, message).await }).await?;
            // Some tokens return nothing when they succeed.
            if answers.iter().all(|answer| !answer.is_empty() && answer.iter().all(|byte| *byte == 0)) {
                return refused(format!("the token {asset} declines the transfer"));
            }
        }
        let quote = turn.quote().await?;
        let prices = self.sender.prices();
        // Nodes will not estimate a payment that leaves nothing for its gas.
        let sample = Message { value: message.value.min(U256::ONE), ..message.clone() };
        let mut gas = Gas::around(turn.estimate(&sample, prices.gas(PAYMENT + BURNT_TOKEN_PAYOUT)).await?, 0);
        let mut fee_limit = None;
        if matches!(sum, Sum::LessFee(_)) && listed == Some(Token::Coin) {
            // A plain transfer takes no more than its estimate, and what is not bid stays in the account.
            gas = if gas.expected == PAYMENT.gas {
                Gas { limit: gas.expected, least: gas.expected, ..gas }
            } else {
                gas.unmeasured()
            };
            let for_gas = quote.market.believed(0).saturating_mul(2).saturating_mul(gas.limit.into());
            let fee = U256::from(for_gas) + U256::from(prices.l1_fee);
            if fee >= amount {
                return refused("its fee would take all of it".into());
            }
            amount -= fee;
            (message.value, fee_limit) = (amount, Some(for_gas));
        }

        let order = Order::plain(message.clone(), Purpose::Payment(fee_limit), gas);
        let nonce = turn.admit(vec![order], &quote, false)?.pop().ok_or(Error::Unsteady)?;
        let searched_height = quote.height.saturating_sub(self.settings.confirming_blocks());
        let (asset, hashes) = (asset.into(), Vec::new());
        turn.outbox.payments.push(Payment {
            to,
            asset,
            amount,
            message,
            nonce,
            hashes,
            searched_height,
            end: None,
        });
        let patience = DISK_PATIENCE.min(self.settings.inclusion_bound / 2);
        let outcome = match turn.sign(nonce) {
            Ok(_) if self.sender.save(&turn.outbox, patience).await => {
                turn.launch(nonce, &quote, None).await.map_err(Into::into)
            }
            unsaved => {
                turn.outbox.withdraw(nonce, false, quote.time_ms);
                Err(unsaved.map_or_else(Into::into, |_| {
                    ChainError::Refused("it could not be written to the disk".into())
                }))
            }
        };
        match outcome {
            Err(error) if !turn.outbox.by_nonce.contains_key(&nonce) => {
                turn.outbox.payments.pop();
                Err(error)
            }
            _ => Ok(turn.outbox.payments.last().ok_or(Error::Unsteady)?.report(None, false)),
        }
    }

    /// What the payments that are in no block will take of an asset.
    pub(crate) async fn leaving(&self) -> Result<Vec<(String, U256)>, Error> {
        if self.sender.outbox().await.payments.iter().all(|payment| payment.end.is_some()) {
            return Ok(Vec::new());
        }
        let turn = self.sender.turn().await?;
        let waiting = turn
            .outbox
            .payments
            .iter()
            .filter(|own| own.end.is_none() && own.nonce >= turn.outbox.mined_nonce);
        Ok(waiting.map(|payment| (payment.asset.clone(), payment.amount)).collect())
    }

    /// A payment is reported as failed only on the sight of what took its nonce, since the user will then pay again.
    pub(crate) async fn all(&self) -> Result<Vec<earnest_link::Payment>, Error> {
        let (mut payments, mut mined_nonce) = (self.sender.outbox().await.payments.clone(), 0);
        if payments.iter().any(|payment| payment.end.is_none()) {
            let turn = self.sender.turn().await?;
            (payments, mined_nonce) = (turn.outbox.payments.clone(), turn.outbox.mined_nonce);
        }
        let mut reports = Vec::new();
        for payment in &mut payments {
            let (mut mined, is_nonce_used) = (None, payment.nonce < mined_nonce);
            if payment.end.is_none() && is_nonce_used {
                let fates = self.sender.endpoints.ask(|rpc| self.fate(rpc, payment)).await;
                let fates = Vec::from_iter(fates.into_iter().flatten().map(|(_, fate)| fate));
                // Paying again would pay twice, so it has failed only if every endpoint says so.
                let answering = self.sender.endpoints.all.iter().filter(|rpc| !rpc.is_down()).count();
                match (fates.iter().min(), fates.iter().max()) {
                    (_, Some(Fate::Paid(hash))) => payment.end = Some((*hash, None)),
                    (Some(Fate::Failed(hash, why)), _) if fates.len() >= answering => {
                        payment.end = Some((*hash, Some(why.clone())));
                    }
                    (_, Some(Fate::Mined(hash))) => mined = Some(*hash),
                    // An endpoint that hides the transaction has searched the furthest.
                    (Some(Fate::SearchedTo(height)), _) => payment.searched_height = *height,
                    _ => {}
                }
            }
            reports.push(payment.report(mined, is_nonce_used));
        }

        let mut outbox = self.sender.outbox().await;
        for kept in outbox.payments.iter_mut().filter(|kept| kept.end.is_none()) {
            if let Some(looked) = payments.iter().find(|looked| looked.hashes.first() == kept.hashes.first())
            {
                (kept.searched_height, kept.end) = (looked.searched_height, looked.end.clone());
            }
        }
        let excess =
            outbox.payments.iter().filter(|payment| payment.end.is_some()).count().saturating_sub(MOST_ENDED);
        outbox.payments.extract_if(.., |payment| payment.end.is_some()).take(excess).for_each(drop);
        drop(self.sender.save(&outbox, Duration::ZERO));
        Ok(reports)
    }

    async fn fate(&self, rpc: Rpc, payment: &Payment) -> Result<Fate, Error> {
        let from = self.sender.policy.account;
        let confirmed_height = rpc.confirmed(&rpc.head().await?, self.settings.confirmations).await?.height();
        let judge = async |hash: B256| {
            let Some(receipt) = rpc.receipt(hash).await? else { return Ok(None) };
            let height: u64 = receipt.block_number.to();
            Ok::<_, Error>(Some(
                if height > confirmed_height || receipt.block_hash != Some(rpc.header(height).await?.hash) {
                    Fate::Mined(hash)
                } else if receipt.status.is_zero() {
                    Fate::Failed(hash, Error::Reverted(hash).to_string())
                } else if payment.message.data.is_empty() || has_moved(&rpc, from, payment, &receipt).await? {
                    Fate::Paid(hash)
                } else {
                    Fate::Failed(hash, format!("the token moved nothing in transaction {hash}"))
                },
            ))
        };
        for &hash in payment.hashes.iter().rev() {
            if let Some(fate) = judge(hash).await? {
                return Ok(fate);
            }
        }

        // A server that lags has no receipt either. And the last bid may not have reached the disk.
        let mut searched = payment.searched_height;
        while searched < confirmed_height.min(payment.searched_height.saturating_add(BLOCKS_PER_LOOK)) {
            let own = rpc.sent_in(searched + 1, from).await?;
            if let Some(sent) = own.into_iter().find(|sent| sent.nonce == Some(U256::from(payment.nonce))) {
                let is_same =
                    (Message { to: sent.to, value: sent.value, data: sent.input }) == payment.message;
                return Ok(match is_same || payment.hashes.contains(&sent.hash) {
                    true => judge(sent.hash).await?.unwrap_or(Fate::Mined(sent.hash)),
                    false => Fate::Failed(sent.hash, format!("transaction {} took its nonce", sent.hash)),
                });
            }
            searched += 1;
        }
        Ok(Fate::SearchedTo(searched))
    }
}

/// A receipt does not say what a call returned. So this goes by the token's log, or failing that, by its balances.
async fn has_moved(rpc: &Rpc, from: Address, payment: &Payment, receipt: &Receipt) -> Result<bool, Error> {
    let (token, to) = (payment.message.to.unwrap_or_default(), payment.to);
    let topics = [Transfers::Transfer::SIGNATURE_HASH, from.into_word(), to.into_word()];
    if receipt.logs.iter().any(|log| log.address == token && log.topics.starts_with(&topics)) {
        return Ok(true);
    }
    let height: u64 = receipt.block_number.to();
    let mut balances = Vec::new();
    for owner in [from, to] {
        let call = Erc20::balanceOfCall { owner };
        let before = rpc.view_at(token, &call, Some(height.saturating_sub(1))).await?;
        balances.push(rpc.view_at(token, &call, Some(height)).await?.cmp(&before));
    }
    Ok(balances == [std::cmp::Ordering::Less, std::cmp::Ordering::Greater])
}
