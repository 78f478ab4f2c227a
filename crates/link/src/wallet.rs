//! A client's own money, outside any deal.

use async_trait::async_trait;
use earnest_core::Amount;

use crate::ChainError;

/// Holds and pays a client's money.
#[async_trait]
pub trait Wallet {
    /// An account's balance of each of [`crate::KnownChain::assets`].
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError>;

    /// Where others should pay this client.
    async fn address(&self) -> Result<String, ChainError>;

    /// Pays an account out of this client's own. The payment is in the journal before it is sent, and is pursued from
    /// then on, by later processes too. An error means that nothing was sent.
    async fn pay(&self, to: &[u8], asset: &str, sum: Sum) -> Result<Payment, ChainError>;

    /// Every payment that is not yet confirmed, and those that have lately ended.
    async fn payments(&self) -> Result<Vec<Payment>, ChainError>;
}

/// How much of one asset an account has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// All that blocks show.
    pub total: Amount,
    /// The part that this client's unmined payments will take.
    pub leaving: Amount,
    /// Where money comes in whole coins: those that deals and payments hold, or that await their confirmations.
    pub held: Amount,
    /// The part of `held` that only awaits its confirmations.
    pub unconfirmed: Amount,
}

impl From<Amount> for Balance {
    fn from(total: Amount) -> Self {
        Self { total, ..Self::default() }
    }
}

/// How much to pay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sum {
    /// The payee gets this, and the fee comes on top.
    Exactly(Amount),
    /// No more than this leaves the account. A fee in the same asset comes out of it.
    LessFee(Amount),
}

impl Sum {
    /// The amount, whoever bears the fee.
    pub fn amount(self) -> Amount {
        let (Self::Exactly(amount) | Self::LessFee(amount)) = self;
        amount
    }
}

/// A payment that has gone out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    /// It stays the same when a higher bid replaces the transaction.
    pub id: Vec<u8>,
    /// The payee.
    pub to: Vec<u8>,
    /// The asset's symbol.
    pub asset: String,
    /// What the payee gets.
    pub amount: Amount,
    /// The transaction that was mined, or else the last that was sent.
    pub transaction: Vec<u8>,
    /// How far it has got.
    pub stage: Stage,
}

/// How far a payment has got.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It is in no block.
    Waiting,
    /// It is in a block that may yet be replaced.
    Mined,
    /// It is in a confirmed block.
    Confirmed,
    /// It never will be, for this reason.
    Failed(String),
}
