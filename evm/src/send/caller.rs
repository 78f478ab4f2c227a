//! Turns a party's calls into transactions, each sent once however often it is asked for.

use alloy_primitives::{Address, B256, U256};
use earnest_core::{Action, Agreement, Call, ContractId, Proof, Rejection};

use crate::assets::Token;
use crate::contract::{Code, SETTLED};
use crate::rpc::types::Header;
use crate::send::approval::Approvals;
use crate::send::batch::{self, Planned};
use crate::send::gas::{self, Gas};
use crate::send::intent::Intent;
use crate::send::outbox::{Order, Outbox, Policy};
use crate::{Error, Leg, Message, Rpc, Settings, Wallet, deployment};

/// One account's calls to the contracts.
pub struct Caller {
    rpc: Rpc,
    outbox: Outbox,
    chain_id: u64,
    swap: Address,
}

impl Caller {
    /// Prepares to call the contracts that `settings` name. Sends nothing yet.
    pub fn new(rpc: Rpc, settings: &Settings, wallet: Wallet) -> Result<Self, Error> {
        let outbox = Outbox::new(rpc.clone(), wallet, Policy::of(settings)?);
        Ok(Self { rpc, outbox, chain_id: settings.chain_id, swap: settings.contract })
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
        self.send(Intent::of(self.swap, agreement, contract, call, proof)?).await
    }

    pub(crate) async fn send(&mut self, intent: Intent) -> Result<(), Error> {
        let Intent { leg, action, message, deadline_ms, cutoff } = intent;
        let contract = message.to.unwrap_or(self.swap);
        if action.funds().is_some() {
            deployment::verify_chain(&self.rpc, self.chain_id).await?;
            deployment::verify_code(&self.rpc, contract, leg.code()).await?;
        }

        // In this order, a transaction that is mined meanwhile shows in one check or the other.
        let head = self.catch_up().await?;
        if self.is_pending(&message) {
            return Ok(());
        }
        let moves = deployment::moves(&self.rpc, contract, leg.id()).await?;
        if leg.moves_before(action).map_or(moves >= SETTLED, |before| moves % SETTLED > before) {
            return Ok(());
        }
        if deadline_ms.is_some_and(|deadline_ms| head.time_ms() > deadline_ms) {
            return Err(Rejection::PastDeadline.into());
        }

        let gas = Gas::EstimatePlus(gas::payouts(!leg.token.is_zero()));
        let mut order = Order { deadline_ms, cutoff, gas, ..Order::plain(message) };
        if let Action::Lock { level } = action {
            if leg.moves_before(action) != Some(moves) {
                return Err(Rejection::PremiumNotInForce.into());
            }
            self.prepare_lock(&head, &leg, level, &mut order).await?;
        }
        self.outbox.send(&head, order).await.map(drop)
    }

    /// Sends a message that locks nothing and has no deadline, unless it is on its way. `spare_gas` is for
    /// payouts that turn out dearer than their estimate.
    pub(crate) async fn send_plain(&mut self, message: Message, spare_gas: u64) -> Result<(), Error> {
        let head = self.catch_up().await?;
        if self.is_pending(&message) {
            return Ok(());
        }
        self.outbox
            .send(&head, Order { gas: Gas::EstimatePlus(spare_gas), ..Order::plain(message) })
            .await
            .map(drop)
    }

    /// Sends a payment, even if a like one is on its way, and returns its nonce and its hash.
    pub(crate) async fn pay(&mut self, message: Message) -> Result<(u64, B256), Error> {
        let head = self.catch_up().await?;
        // It must be able to bid up to the ceiling, or it could hold up a deal's calls.
        let order = Order { reserve_gas: Some(0), is_payment: true, ..Order::plain(message) };
        let nonce = self.outbox.send(&head, order).await?;
        Ok((nonce, self.outbox.hashes(nonce).last().copied().unwrap_or_default()))
    }

    /// Every hash under which a payment's nonce was broadcast.
    pub(crate) fn hashes(&self, nonce: u64) -> Vec<B256> {
        self.outbox.hashes(nonce).to_vec()
    }

    /// To be called at each new block. Sends again what a pool or a reorg has lost, and raises fees.
    pub async fn tend(&mut self) -> Result<(), Error> {
        if self.is_idle() { Ok(()) } else { self.tend_at(&self.rpc.head().await?).await }
    }

    pub(crate) async fn tend_at(&mut self, head: &Header) -> Result<(), Error> {
        if self.is_idle() { Ok(()) } else { self.outbox.tend(head).await }
    }

    /// Whether all that was sent is confirmed.
    pub(crate) fn is_idle(&self) -> bool {
        self.outbox.is_empty()
    }

    pub(crate) fn is_pending(&self, message: &Message) -> bool {
        self.outbox.pending().any(|pending| pending == message)
    }

    async fn catch_up(&mut self) -> Result<Header, Error> {
        let head = self.rpc.head().await?;
        self.outbox.note_mined(&head).await?;
        Ok(head)
    }

    /// Sets a lock's gas, and sends the approvals that it needs.
    async fn prepare_lock(
        &mut self,
        head: &Header,
        leg: &Leg,
        level: usize,
        lock: &mut Order,
    ) -> Result<(), Error> {
        let in_token = !leg.token.is_zero();
        let approvals = match leg.amounts.first().filter(|_| level == 0 && in_token) {
            Some(&amount) => {
                Approvals::needed(
                    &self.rpc,
                    &self.outbox,
                    Token::at(leg.token),
                    U256::from(amount),
                    &lock.message,
                )
                .await?
            }
            None => None,
        };
        let Some(approvals) = approvals else {
            let estimate = self.rpc.estimate_gas(self.outbox.account(), &lock.message, None).await?;
            lock.gas = Gas::Limit(gas::with_margin(estimate).saturating_add(gas::payouts(false)));
            lock.reserve_gas = Some(gas::to_finish(level, in_token, estimate));
            return Ok(());
        };
        let to_finish = gas::to_finish(level, in_token, approvals.limits.approval);
        lock.gas = Gas::Limit(approvals.limits.lock);
        lock.reserve_gas = Some(to_finish);
        for approval in approvals.orders(lock, to_finish.saturating_add(approvals.limits.lock)) {
            self.outbox.send(head, approval).await?;
        }
        Ok(())
    }

    /// Sends calls to the deals contract in one transaction. The result has the reason for each that was left out.
    pub(crate) async fn send_batch(&mut self, calls: &[&Planned]) -> Result<Vec<Option<Error>>, Error> {
        if let Some(lock) = calls.iter().find(|call| call.action.funds().is_some()) {
            deployment::verify_chain(&self.rpc, self.chain_id).await?;
            deployment::verify_code(&self.rpc, lock.part.layout.address, Code::Deals).await?;
        }
        let head = self.catch_up().await?;
        batch::send(&self.rpc, &mut self.outbox, &head, calls).await
    }
}
