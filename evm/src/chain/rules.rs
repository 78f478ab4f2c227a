//! What the client can say without asking a node.

use alloy_primitives::{Address, hex};
use earnest_core::{ContractId, Party, Rules, Terms};
use earnest_link::{ChainError, ChainRules, Contract, Habits, Work};

use crate::part::gas::Shape;
use crate::part::layout::Layout;
use crate::send::gas;
use crate::settings::millis;
use crate::{EvmChain, Leg, support};

impl ChainRules for EvmChain {
    /// Each transaction takes about ten requests. Time moves by whole seconds or more.
    fn habits(&self) -> Habits {
        let least_notice_ms = millis(self.settings.block_interval).saturating_mul(10);
        Habits { batch_size: 1, least_notice_ms, has_soft_deadlines: false }
    }

    fn account_in(&self, _: &[u8; 32]) -> Vec<u8> {
        self.account().to_vec()
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        support::check_terms(&self.settings, terms, chain)
    }

    fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(support::annexes(&self.settings, rules)?)
    }

    /// Nothing is handed over.
    fn check_handover(&self, _: &Contract, _: &[u8]) -> Result<(), ChainError> {
        Ok(())
    }

    /// Terms that no contract can hold take none. [`ChainRules::supports`] refuses them.
    fn work(&self, terms: &Terms, contract: ContractId, party: Party) -> Work {
        let prices = self.sender.prices();
        let work = match support::is_two_party(&terms.rules) {
            true => {
                Leg::unnamed(terms, contract).map(|leg| gas::work_on_leg(&leg, party == contract, prices))
            }
            false => Layout::of(terms, contract)
                .map(|layout| Shape::of(&layout).work(&terms.rules, contract, party, prices)),
        };
        work.unwrap_or_default()
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        Ok(self.payer().parse_payee(text)?.to_vec())
    }

    /// With its checksum, so that a slip in copying it is caught.
    fn account_text(&self, account: &[u8]) -> String {
        Address::try_from(account).map_or_else(|_| hex::encode(account), |address| address.to_checksum(None))
    }
}
