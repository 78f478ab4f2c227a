//! Turns a party's calls into transactions, each sent once however often it is asked for.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolCall;
use earnest_core::{Action, Agreement, Call, ContractId, Proof, Rejection};

use crate::contract::{self, Erc20, HedgedSwap, NATIVE_PAYOUT_GAS, PAYOUT_GAS, SETTLED};
use crate::outbox::{Gas, Order, Outbox};
use crate::rpc::Header;
use crate::{Config, Error, Leg, Message, Rpc, Wallet};

/// More than any one move takes, apart from a token's own work.
const MOVE_GAS: u64 = 100_000;

/// Limits for transactions that follow an unmined approval, and so cannot be estimated.
const APPROVAL_GAS: u64 = 150_000;
const TOKEN_LOCK_GAS: u64 = 400_000;

/// One account's calls to the swap contract.
pub struct Caller {
    rpc: Rpc,
    outbox: Outbox,
    chain_id: u64,
    swap: Address,
}

/// The gas that takes a party through `levels` levels of a leg, with one move on each, and settles it.
fn gas_to_finish(levels: usize, in_token: bool) -> u64 {
    let payout = if in_token { PAYOUT_GAS } else { NATIVE_PAYOUT_GAS };
    MOVE_GAS.saturating_mul(levels as u64 + 1).saturating_add(payout)
}

/// The most gas that the transactions of one call are allowed.
pub(crate) fn most_call_gas(in_token: bool) -> u64 {
    if in_token { 2 * APPROVAL_GAS + TOKEN_LOCK_GAS } else { MOVE_GAS + NATIVE_PAYOUT_GAS }
}

impl Caller {
    /// Prepares to call the contract that `config` names. Sends nothing yet.
    pub fn new(rpc: Rpc, config: &Config, wallet: Wallet) -> Result<Self, Error> {
        let outbox = Outbox::new(rpc.clone(), wallet, config.policy()?);
        Ok(Self { rpc, outbox, chain_id: config.chain_id, swap: config.contract })
    }

    /// Sends a call, unless it is on its way or in a block already. A call that would revert is not sent.
    ///
    /// A lock is sent only to the right code on the right chain, and only if it leaves gas money to finish.
    pub async fn call(
        &mut self,
        agreement: &Agreement,
        contract: ContractId,
        call: &Call,
        proof: &Proof,
    ) -> Result<(), Error> {
        let leg = Leg::of(agreement, contract)?;
        let message = leg.message(self.swap, call, proof)?;
        let deadline = agreement.rules.demand(contract, call.action, &call.signers)?.deadline;
        let deadline_ms = (call.action != Action::Settle).then(|| agreement.clock().end_of(deadline));

        if call.action.funds().is_some() {
            contract::verify_chain(&self.rpc, self.chain_id).await?;
            contract::verify_code(&self.rpc, self.swap).await?;
        }

        // In this order, a transaction that is mined meanwhile shows in one check or the other.
        let head = self.rpc.head().await?;
        self.outbox.note_mined(&head).await?;
        if self.outbox.pending().any(|pending| *pending == message) {
            return Ok(());
        }
        let moves = self.rpc.view(self.swap, &HedgedSwap::movesCall { leg: leg.id() }).await?;
        let moves = usize::from(moves.saturating_to::<u8>());
        if leg.moves_before(call.action).map_or(moves >= SETTLED, |before| moves % SETTLED > before) {
            return Ok(());
        }
        if deadline_ms.is_some_and(|deadline_ms| head.time_ms() > deadline_ms) {
            return Err(Rejection::PastDeadline.into());
        }

        let in_token = !leg.token.is_zero();
        let gas = Gas::EstimatePlus(if in_token { PAYOUT_GAS } else { NATIVE_PAYOUT_GAS });
        let mut order = Order { message, deadline_ms, gas, reserve_gas: None };
        if let Action::Lock { level } = call.action {
            if leg.moves_before(call.action) != Some(moves) {
                return Err(Rejection::PremiumNotInForce.into());
            }
            order.gas = Gas::EstimatePlus(NATIVE_PAYOUT_GAS);
            order.reserve_gas = Some(gas_to_finish(level, in_token));
            if level == 0 && in_token {
                self.approve(&head, leg.token, U256::from(call.amount.units()), &mut order).await?;
            }
        }
        self.outbox.send(&head, order).await.map(drop)
    }

    /// To be called at each new block. Sends again what a pool or a reorg has lost, and raises fees.
    pub async fn tend(&mut self) -> Result<(), Error> {
        if self.outbox.is_empty() { Ok(()) } else { self.outbox.tend(&self.rpc.head().await?).await }
    }

    /// Lets the contract pull `amount` and no more. The lock takes the next nonce, so that both fit in one
    /// inclusion bound.
    async fn approve(
        &mut self,
        head: &Header,
        token: Address,
        amount: U256,
        lock: &mut Order,
    ) -> Result<(), Error> {
        let (owner, spender) = (self.outbox.account(), self.swap);
        let held = self.rpc.view(token, &Erc20::balanceOfCall { owner }).await?;
        if held < amount {
            return Err(Error::ShortOfToken { account: owner, token, held, needed: amount });
        }
        // Another deal's approval that is on its way will overwrite the allowance, and its lock may use it up.
        let locks_token = |pending: &Message| {
            pending.value.is_zero() && pending.data.starts_with(&HedgedSwap::lockCall::SELECTOR)
        };
        let is_changing =
            self.outbox.pending().any(|pending| pending.to == Some(token) || locks_token(pending));
        let allowance = self.rpc.view(token, &Erc20::allowanceCall { owner, spender }).await?;
        if allowance >= amount && !is_changing {
            return Ok(());
        }
        // Some tokens refuse to change one allowance into another without passing through zero.
        let reset = (is_changing || !allowance.is_zero()).then_some(U256::ZERO);
        for amount in reset.into_iter().chain([amount]) {
            let approval = Order {
                message: Message::call(token, &Erc20::approveCall { spender, amount }),
                gas: Gas::Limit(APPROVAL_GAS),
                reserve_gas: lock.reserve_gas.map(|gas| gas + TOKEN_LOCK_GAS),
                ..*lock
            };
            self.outbox.send(head, approval).await?;
        }
        lock.gas = Gas::Limit(TOKEN_LOCK_GAS);
        Ok(())
    }
}
