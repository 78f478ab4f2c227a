//! The state, and what running code sees of it.

use std::borrow::Cow;

use alloy_primitives::{Address, B256, Log, U256};
use revm_interpreter::{
    Host, SStoreResult, SelfDestructResult, StateLoad,
    context_interface::{cfg::GasParams, host::LoadError, journaled_state::AccountInfoLoad},
    primitives::hardfork::SpecId,
    state::AccountInfo,
};
use rustc_hash::FxHashMap;

use super::Transaction;

pub(super) const FORK: SpecId = SpecId::OSAKA;
pub(super) const BLOCK_GAS: u64 = 60_000_000;

type Slot = (Address, U256);

#[derive(Clone, Default)]
pub(super) struct State {
    accounts: FxHashMap<Address, AccountInfo>,
    storage: FxHashMap<Slot, U256>,
}

impl State {
    pub(super) fn account(&self, address: Address) -> Option<&AccountInfo> {
        self.accounts.get(&address)
    }

    pub(super) fn account_mut(&mut self, address: Address) -> &mut AccountInfo {
        self.accounts.entry(address).or_default()
    }

    pub(super) fn balance(&self, address: Address) -> U256 {
        self.account(address).map_or(U256::ZERO, |account| account.balance)
    }

    pub(super) fn nonce(&self, address: Address) -> u64 {
        self.account(address).map_or(0, |account| account.nonce)
    }

    pub(super) fn stored(&self, slot: Slot) -> U256 {
        self.storage.get(&slot).copied().unwrap_or_default()
    }

    pub(super) fn apply(&mut self, changes: Self) {
        self.accounts.extend(changes.accounts);
        self.storage.extend(changes.storage);
    }
}

/// The block that a transaction runs in.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub(super) chain_id: u64,
    pub(super) height: u64,
    pub(super) time_s: u64,
    pub(super) base_fee: u128,
}

/// All that a revert undoes. It is small, so a checkpoint is a copy.
#[derive(Clone, Default)]
pub(super) struct Journal {
    /// The accounts and slots that were touched, which are the warm ones.
    pub(super) changes: State,
    pub(super) logs: Vec<Log>,
    transient: FxHashMap<Slot, U256>,
}

pub(super) struct Machine<'a> {
    before: &'a State,
    setting: Setting,
    transaction: &'a Transaction,
    pub(super) journal: Journal,
    gas: GasParams,
}

impl<'a> Machine<'a> {
    pub(super) fn new(before: &'a State, setting: Setting, transaction: &'a Transaction) -> Self {
        Self { before, setting, transaction, journal: Journal::default(), gas: GasParams::new_spec(FORK) }
    }

    pub(super) fn touch(&mut self, address: Address) -> &mut AccountInfo {
        let loaded = || self.before.account(address).cloned().unwrap_or_default();
        self.journal.changes.accounts.entry(address).or_insert_with(loaded)
    }

    fn touch_slot(&mut self, slot: Slot, skip_cold: bool) -> Result<StateLoad<&mut U256>, LoadError> {
        let is_cold = !self.journal.changes.storage.contains_key(&slot);
        if is_cold && skip_cold {
            return Err(LoadError::ColdLoadSkipped);
        }
        let data = self.journal.changes.storage.entry(slot).or_insert_with(|| self.before.stored(slot));
        Ok(StateLoad { data, is_cold })
    }
}

fn is_precompile(address: Address) -> bool {
    address[..18] == [0; 18] && matches!(u16::from_be_bytes([address[18], address[19]]), 1..=0x11 | 0x100)
}

impl Host for Machine<'_> {
    fn basefee(&self) -> U256 {
        U256::from(self.setting.base_fee)
    }

    fn blob_gasprice(&self) -> U256 {
        U256::ONE
    }

    fn gas_limit(&self) -> U256 {
        U256::from(BLOCK_GAS)
    }

    fn difficulty(&self) -> U256 {
        U256::ZERO
    }

    fn prevrandao(&self) -> Option<U256> {
        Some(U256::ZERO)
    }

    fn block_number(&self) -> U256 {
        U256::from(self.setting.height)
    }

    fn timestamp(&self) -> U256 {
        U256::from(self.setting.time_s)
    }

    fn beneficiary(&self) -> Address {
        Address::ZERO
    }

    fn slot_num(&self) -> U256 {
        self.block_number()
    }

    fn chain_id(&self) -> U256 {
        U256::from(self.setting.chain_id)
    }

    fn effective_gas_price(&self) -> U256 {
        U256::from(self.transaction.price(self.setting.base_fee))
    }

    fn caller(&self) -> Address {
        self.transaction.from
    }

    fn blob_hash(&self, _: usize) -> Option<U256> {
        None
    }

    fn max_initcode_size(&self) -> usize {
        49_152
    }

    fn gas_params(&self) -> &GasParams {
        &self.gas
    }

    fn is_amsterdam_eip8037_enabled(&self) -> bool {
        false
    }

    fn block_hash(&mut self, _: u64) -> Option<B256> {
        None
    }

    fn selfdestruct(
        &mut self,
        _: Address,
        _: Address,
        _: bool,
    ) -> Result<StateLoad<SelfDestructResult>, LoadError> {
        Err(LoadError::DBError)
    }

    fn log(&mut self, log: Log) {
        self.journal.logs.push(log);
    }

    fn sstore_skip_cold_load(
        &mut self,
        address: Address,
        key: U256,
        new_value: U256,
        skip_cold: bool,
    ) -> Result<StateLoad<SStoreResult>, LoadError> {
        let original_value = self.before.stored((address, key));
        let StateLoad { data, is_cold } = self.touch_slot((address, key), skip_cold)?;
        let present_value = std::mem::replace(data, new_value);
        Ok(StateLoad { data: SStoreResult { original_value, present_value, new_value }, is_cold })
    }

    fn sload_skip_cold_load(
        &mut self,
        address: Address,
        key: U256,
        skip_cold: bool,
    ) -> Result<StateLoad<U256>, LoadError> {
        Ok(self.touch_slot((address, key), skip_cold)?.map(|value| *value))
    }

    fn tstore(&mut self, address: Address, key: U256, value: U256) {
        self.journal.transient.insert((address, key), value);
    }

    fn tload(&mut self, address: Address, key: U256) -> U256 {
        self.journal.transient.get(&(address, key)).copied().unwrap_or_default()
    }

    fn load_account_info_skip_cold_load(
        &mut self,
        address: Address,
        _: bool,
        skip_cold: bool,
    ) -> Result<AccountInfoLoad<'_>, LoadError> {
        let is_cold = self.journal.changes.account(address).is_none() && !is_precompile(address);
        if is_cold && skip_cold {
            return Err(LoadError::ColdLoadSkipped);
        }
        let account = self.touch(address);
        Ok(AccountInfoLoad { is_cold, is_empty: account.is_empty(), account: Cow::Borrowed(account) })
    }
}
