//! One nonce's transaction, and the haggling that gets it into a pool.

use alloy_primitives::{B256, keccak256};

use crate::key::wallet::Draft;
use crate::rpc::delivery::{Cutoff, Delivery, Stage};
use crate::rpc::wording::{self, Rebuff};
use crate::send::fees::{Fees, Market};
use crate::{Error, Message, Rpc, Wallet};

/// Enough to take a tip from one wei to any ceiling.
const MOST_BIDS: usize = 48;

pub(super) struct Pending {
    pub(super) draft: Draft,
    /// Every version that may have reached a pool, since any of them may be the one mined.
    pub(super) hashes: Vec<B256>,
    pub(super) delivery: Delivery,
    /// The gas limit without its allowance for what may change.
    pub(super) least_gas: u64,
    /// The last bid that a pool took.
    pooled: Option<Fees>,
    /// The highest bid that the node's own cap on fees allows.
    pub(super) node_ceiling: u128,
    /// When it should be in a block.
    pub(super) due_ms: u64,
    pub(super) deadline_ms: Option<u64>,
    /// The head at which its nonce was first seen used.
    pub(super) mined_by: Option<u64>,
}

impl Pending {
    pub(super) fn new(draft: Draft, due_ms: u64, deadline_ms: Option<u64>, cutoff: Option<Cutoff>) -> Self {
        Self {
            least_gas: draft.gas_limit,
            draft,
            hashes: Vec::new(),
            delivery: Delivery::new(cutoff),
            pooled: None,
            node_ceiling: u128::MAX,
            due_ms,
            deadline_ms,
            mined_by: None,
        }
    }

    /// Gives up on the call. Its nonce has to be used all the same, or no later one can be.
    pub(super) fn abandon(&mut self, filler: Message) {
        self.draft.message = filler;
        self.delivery.cutoff = None;
    }

    /// Sends the draft, and changes its bid for as long as the pool's refusals show a way.
    pub(super) async fn broadcast(
        &mut self,
        rpc: &Rpc,
        wallet: &Wallet,
        market: Market,
        mut ceiling: u128,
    ) -> Result<(), Error> {
        let mut bids = 0;
        loop {
            let signed = wallet.sign(&self.draft)?;
            let hash = keccak256(&signed);
            let is_new = !self.hashes.contains(&hash);
            if is_new {
                tracing::debug!(%hash, nonce = self.draft.nonce, fees = ?self.draft.fees, "sending a transaction");
                self.hashes.push(hash);
            }
            let (method, message) = match rpc.broadcast(&signed, &mut self.delivery).await {
                Ok(()) => break,
                Err(Error::Refused { method, message }) => (method, message),
                Err(error) => return Err(error),
            };
            let rebuff = Rebuff::of(&message);
            match rebuff {
                Some(Rebuff::Known) => break,
                // Some pools say this of the very transaction that they hold.
                Some(Rebuff::Outbid) if !is_new && self.pooled == Some(self.draft.fees) => break,
                // If it was never sent, another transaction has taken its place.
                Some(Rebuff::NonceUsed) if self.delivery.may_have_arrived() => return Ok(()),
                _ if !self.delivery.may_have_arrived() => self.hashes.clear(),
                _ => {}
            }
            bids += 1;
            let next = rebuff.and_then(|rebuff| self.next_bid(rebuff, &message, market, &mut ceiling));
            let Some(next) = next.filter(|_| bids < MOST_BIDS) else {
                self.draft.fees = self.pooled.unwrap_or(self.draft.fees);
                return Err(Error::Refused { method, message });
            };
            self.draft.fees = next;
        }
        self.delivery.stage = Stage::Pooled;
        self.pooled = Some(self.draft.fees);
        Ok(())
    }

    fn next_bid(
        &mut self,
        rebuff: Rebuff,
        message: &str,
        market: Market,
        ceiling: &mut u128,
    ) -> Option<Fees> {
        let refused = self.draft.fees;
        let tip = refused.producers_part();
        let higher = |tip: u128| refused.replacement(market.offer(tip, *ceiling), *ceiling);
        // Where the node names no figure, steps from a tip of a few wei would be too many.
        let useful_tip = market.floor() / 100;
        match rebuff {
            Rebuff::Known | Rebuff::NonceUsed => None,
            Rebuff::Outbid => higher(tip.saturating_mul(2).max(useful_tip)),
            Rebuff::TooCheap => {
                higher(wording::least_tip(message).unwrap_or(tip.saturating_mul(4).max(useful_tip)))
            }
            Rebuff::OverCap | Rebuff::Unaffordable => {
                let refused_fee = refused.max.saturating_mul(self.draft.gas_limit.into());
                let stated_cap = wording::fee_cap(message).filter(|cap| *cap < refused_fee);
                let most_fee = stated_cap.unwrap_or(refused_fee / 8 * 7);
                // The last bid may have come too near a cap that was not known then. Spare gas makes room.
                let (gas_limit, lowered, next) =
                    [self.draft.gas_limit, self.least_gas].into_iter().find_map(|gas| {
                        let lowered = (most_fee / u128::from(gas.max(1))).min(*ceiling);
                        let wanted =
                            (lowered >= market.floor().max(1)).then(|| market.offer(tip, lowered))?;
                        let next =
                            self.pooled.map_or(Some(wanted), |pooled| pooled.replacement(wanted, lowered))?;
                        Some((gas, lowered, next))
                    })?;
                self.draft.gas_limit = gas_limit;
                *ceiling = lowered;
                if rebuff == Rebuff::OverCap {
                    self.node_ceiling = lowered;
                }
                Some(next)
            }
        }
    }
}
