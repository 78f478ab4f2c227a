//! The development chain holds any terms, charges no fees, and delivers every payout.

use async_trait::async_trait;
use earnest_core::{Amount, ContractId, Party, Rules, Terms};
use ed25519_dalek::VerifyingKey;
use hex::FromHex;

use super::client::Ledger;
use crate::{ChainError, ChainRules, Contract, Habits, Receipts, Undelivered, Work};

impl ChainRules for Ledger {
    fn habits(&self) -> Habits {
        Habits { batch_size: 2048, least_notice_ms: 0, has_soft_deadlines: false }
    }

    fn account_in(&self, _: &[u8; 32]) -> Vec<u8> {
        self.key.verifying_key().to_bytes().into()
    }

    fn supports(&self, _: &Terms, _: usize) -> Result<(), ChainError> {
        Ok(())
    }

    fn annexes(&self, _: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(Vec::new())
    }

    fn check_handover(&self, _: &Contract, _: &[u8]) -> Result<(), ChainError> {
        Ok(())
    }

    fn work(&self, _: &Terms, _: ContractId, _: Party) -> Work {
        Work::default()
    }

    /// Money sent to bytes that are no key is lost, so they are refused.
    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        let bytes = <[u8; 32]>::from_hex(text.trim()).ok();
        let key = bytes.and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
        let key = key.filter(|key| !key.is_weak() && key.to_edwards().is_torsion_free());
        let wrong = || {
            let why = match bytes {
                Some(_) => "one of its digits must be wrong",
                None => "an account here is one, as 64 hex digits, or a peer's name",
            };
            ChainError::Refused(format!("{text:?} is not a public key; {why}"))
        };
        key.map(|key| key.to_bytes().to_vec()).ok_or_else(wrong)
    }

    fn account_text(&self, account: &[u8]) -> String {
        hex::encode(account)
    }
}

#[async_trait]
impl Receipts for Ledger {
    fn references(&self, _: &Contract) -> Vec<(String, String)> {
        Vec::new()
    }

    async fn fees_paid(&self, _: &Contract, _: &[u64]) -> Result<Amount, ChainError> {
        Ok(Amount::ZERO)
    }

    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        Ok(Vec::new())
    }
}
