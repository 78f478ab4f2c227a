//! An EVM with the swap contract on it, free gas, and a clock set by hand.

use alloy_primitives::{Address, B256, Bytes, Log, U256, keccak256};
use alloy_sol_types::{Revert, SolCall, SolError};
use earnest_core::sha256;
use earnest_evm::contract::{self, Erc20, HedgedSwap};
use earnest_evm::{Leg, Message};
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::fixtures::Token;
use revm::context::TxEnv;
use revm::context::result::ExecutionResult;
use revm::database::InMemoryDB;
use revm::primitives::hardfork::SpecId;
use revm::state::{AccountInfo, Bytecode};
use revm::{Context, DatabaseRef, ExecuteCommitEvm, MainBuilder, MainContext};

pub(crate) const ALICE: Address = Address::repeat_byte(0xa1);
pub(crate) const BOB: Address = Address::repeat_byte(0xb0);
pub(crate) const CAROL: Address = Address::repeat_byte(0xca);
pub(crate) const NATIVE: Address = Address::ZERO;
pub(crate) const FUNDS: u128 = 10_u128.pow(30);
pub(crate) const START_S: u64 = 1_800_000_000;
pub(crate) const STEP_S: u64 = 3_600;

#[derive(Clone)]
pub(crate) struct Machine {
    state: InMemoryDB,
    pub(crate) swap: Address,
    pub(crate) time_s: u64,
    pub(crate) gas_limit: u64,
    pub(crate) fork: SpecId,
}

#[derive(Debug)]
pub(crate) struct Accepted {
    pub(crate) gas: u64,
    pub(crate) logs: Vec<Log>,
    pub(crate) output: Bytes,
    created: Option<Address>,
}

impl Machine {
    pub(crate) fn new() -> Self {
        let mut state = InMemoryDB::default();
        for account in [ALICE, BOB, CAROL] {
            state.insert_account_info(account, AccountInfo::from_balance(U256::from(FUNDS)));
        }
        let mut machine =
            Self { state, swap: NATIVE, time_s: START_S, gas_limit: 15_000_000, fork: SpecId::OSAKA };
        machine.swap = machine.create(contract::creation_code());
        machine
    }

    /// Runs a transaction. The error is its revert reason.
    pub(crate) fn send(&mut self, from: Address, message: Message) -> Result<Accepted, String> {
        let transaction = TxEnv {
            caller: from,
            nonce: self.account(from).nonce,
            kind: message.to.into(),
            value: message.value,
            data: message.data,
            gas_limit: self.gas_limit,
            ..TxEnv::default()
        };
        let mut evm = Context::mainnet()
            .with_db(&mut self.state)
            .modify_cfg_chained(|cfg| cfg.set_spec_and_mainnet_gas_params(self.fork))
            .modify_block_chained(|block| block.timestamp = U256::from(self.time_s))
            .build_mainnet();
        let result = evm.transact_commit(transaction).unwrap();
        let (gas, created) = (result.tx_gas_used(), result.created_address());
        match result {
            ExecutionResult::Success { logs, output, .. } => {
                Ok(Accepted { gas, logs, output: output.into_data(), created })
            }
            ExecutionResult::Revert { output, .. } => {
                Err(Revert::abi_decode(&output).map(|r| r.reason).unwrap_or_default())
            }
            ExecutionResult::Halt { reason, .. } => Err(format!("{reason:?}")),
        }
    }

    pub(crate) fn call(
        &mut self,
        from: Address,
        to: Address,
        call: &impl SolCall,
    ) -> Result<Accepted, String> {
        self.send(from, Message::call(to, call))
    }

    pub(crate) fn create(&mut self, code: Bytes) -> Address {
        self.send(CAROL, Message::create(code)).unwrap().created.unwrap()
    }

    /// Creates a token of which Alice and Bob hold plenty, all approved for the swap contract.
    pub(crate) fn issue(&mut self, code: Bytes) -> Address {
        let (token, amount) = (self.create(code), U256::from(FUNDS));
        for owner in [ALICE, BOB] {
            self.call(CAROL, token, &Token::mintCall { owner, amount }).unwrap();
            self.call(owner, token, &Erc20::approveCall { spender: self.swap, amount }).unwrap();
        }
        token
    }

    pub(crate) fn lock(&mut self, leg: &Leg, level: u8) -> Result<Accepted, String> {
        self.send(leg.owner(level), leg.lock(self.swap, level))
    }

    pub(crate) fn reveal(&mut self, from: Address, leg: &Leg, round: u8) -> Result<Accepted, String> {
        self.send(from, leg.reveal(self.swap, round, secret(round)))
    }

    /// Settles, as a stranger, once every deadline has passed.
    pub(crate) fn settle_late(&mut self, leg: &Leg) -> Result<Accepted, String> {
        self.time_s = START_S + 100 * STEP_S;
        self.send(CAROL, leg.settle(self.swap))
    }

    pub(crate) fn balance(&mut self, owner: Address, token: Address) -> u128 {
        if token == NATIVE {
            return self.account(owner).balance.to();
        }
        self.view(token, &Erc20::balanceOfCall { owner }).to()
    }

    pub(crate) fn owed(&mut self, owner: Address, token: Address) -> u128 {
        self.view(self.swap, &HedgedSwap::owedCall { owner, token }).to()
    }

    pub(crate) fn fund(&mut self, account: Address) {
        self.state.insert_account_info(account, AccountInfo::from_balance(U256::from(FUNDS)));
    }

    /// Makes an account burn all the gas of any call to it, as EIP-7702 lets its owner do at any time.
    pub(crate) fn make_hostile(&mut self, account: Address) {
        const BURNER: Address = Address::repeat_byte(0xfe);
        self.state
            .insert_account_info(BURNER, AccountInfo::default().with_code(Bytecode::new_raw([0xfe].into())));
        let hostile = self.account(account).with_code(Bytecode::new_eip7702(BURNER));
        self.state.insert_account_info(account, hostile);
    }

    pub(crate) fn code_hash(&self, account: Address) -> B256 {
        self.account(account).code_hash
    }

    pub(crate) fn view<C: SolCall>(&mut self, to: Address, call: &C) -> C::Return {
        C::abi_decode_returns(&self.call(CAROL, to, call).unwrap().output).unwrap()
    }

    fn account(&self, address: Address) -> AccountInfo {
        self.state.basic_ref(address).unwrap().unwrap_or_default()
    }
}

/// Alice's side of a swap with Bob. `amounts` starts with the principal.
pub(crate) fn leg(token: Address, amounts: &[u128]) -> Leg {
    let rounds = u8::try_from(amounts.len() - 1).unwrap().max(1);
    Leg {
        deal: keccak256("a deal"),
        side: 0,
        sender: ALICE,
        receiver: BOB,
        token,
        start_ms: START_S * 1000,
        step_ms: STEP_S * 1000,
        amounts: amounts.to_vec(),
        hashlocks: (0..rounds).map(|round| sha256(secret(round).as_slice()).into()).collect(),
    }
}
