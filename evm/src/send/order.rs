//! A transaction to get mined, and how its bid moves.

use alloy_primitives::{B256, U256};
use earnest_link::fees::Bidding;
use serde::{Deserialize, Serialize};

use crate::Message;
use crate::rpc::node_errors::{self, PoolRejection};
use crate::send::fees::{Bid, Market};
use crate::send::gas::Gas;

/// The climb ends this many rounds before a deadline, so that the last bid has time to be mined.
const LAST_ROUNDS: u64 = 2;

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub(crate) enum Purpose {
    /// It takes money out of a contract, or keeps a deal going.
    #[default]
    Call,
    /// It puts money in, or is an approval for that.
    Lock,
    /// Unlike a call, a payment does harm if it is made twice. It may have a limit on its whole fee for gas.
    Payment(Option<u128>),
    /// It does nothing but use a nonce.
    Filler,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Order {
    pub(crate) message: Message,
    pub(crate) purpose: Purpose,
    pub(crate) gas: Gas,
    /// What it pays apart from gas, in wei.
    pub(crate) l1_fee: u128,
    /// The earliest deadline of its calls, and the last block time at which it is of any use.
    pub(crate) due_ms: Option<u64>,
    pub(crate) deadline_ms: Option<u64>,
    /// As in [`earnest_link::Outgoing`].
    pub(crate) saves: u128,
    pub(crate) set_aside: u128,
    /// The deals that it serves.
    pub(crate) deals: Vec<B256>,
}

impl Order {
    /// An optional one with no deadline.
    pub(crate) fn plain(message: Message, purpose: Purpose, gas: Gas) -> Self {
        let (due_ms, deadline_ms, deals) = (None, None, Vec::new());
        Self { message, purpose, gas, l1_fee: 0, due_ms, deadline_ms, saves: 0, set_aside: 0, deals }
    }

    /// Whether money is lost unless it is mined, and it still can be.
    pub(super) fn is_open_claim(&self, time_ms: u64) -> bool {
        self.purpose == Purpose::Call
            && self.saves > 0
            && self.deadline_ms.is_some_and(|last_ms| time_ms <= last_ms)
    }

    pub(crate) fn value(&self) -> u128 {
        self.message.value.min(U256::from(u128::MAX)).to()
    }
}

/// One nonce's transaction.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Pending {
    pub(crate) order: Order,
    pub(crate) bid: Bid,
    pub(crate) gas_limit: u64,
    /// The last bid that a pool took.
    pub(super) pooled: Option<Bid>,
    /// What the climb has reached on top of the base fee. The bid follows it in the steps that pools take.
    pub(super) tip: u128,
    /// How many rounds have passed it over, and when the present one began, if a pool has judged it.
    pub(super) rounds: u32,
    pub(super) round_began_ms: Option<u64>,
    /// The highest bid that it may make now, and that a node's own cap on fees allows.
    pub(super) ceiling: u128,
    pub(super) node_ceiling: Option<u128>,
    /// Whether it would bid more if the account had more.
    pub(super) is_short: bool,
    /// The height and time of the head at which it was first sent, and at which its nonce was first seen used.
    pub(super) sent_at: (u64, u64),
    pub(super) mined_by: Option<(u64, u64)>,
    /// A lock of an earlier process is not sent again until it is asked for again.
    #[serde(skip)]
    pub(super) is_dormant: bool,
    /// Every version that may have reached a pool, since any of them may be the one mined.
    pub(crate) hashes: Vec<B256>,
}

impl Pending {
    pub(super) fn new(order: Order, sent_at: (u64, u64)) -> Self {
        Self {
            gas_limit: order.gas.limit,
            order,
            bid: Bid::default(),
            pooled: None,
            tip: 0,
            rounds: 0,
            round_began_ms: None,
            ceiling: 0,
            node_ceiling: None,
            is_short: false,
            sent_at,
            mined_by: None,
            is_dormant: false,
            hashes: Vec::new(),
        }
    }

    /// The most that it is worth paying for a unit of gas, if money is no object.
    pub(super) fn worth(&self, market: Market, max_fee: Option<u128>) -> u128 {
        let Order { saves, l1_fee, gas, purpose, .. } = self.order;
        let optional = max_fee.unwrap_or(market.modest(self.rounds));
        let by_stake = (saves / 2).saturating_sub(l1_fee) / u128::from(gas.expected.max(1));
        match purpose {
            Purpose::Payment(Some(fee)) => optional.min(fee / u128::from(gas.limit.max(1))),
            Purpose::Call if saves > 0 => by_stake,
            _ => optional.max(by_stake),
        }
    }

    /// Follows the market, and climbs if a round has passed it over.
    pub(super) fn climb(
        &mut self,
        market: Market,
        most: u128,
        time_ms: u64,
        (round_ms, bound_ms): (u64, u64),
    ) {
        let is_passed_over =
            self.round_began_ms.is_some_and(|began_ms| time_ms > began_ms.saturating_add(round_ms / 2));
        if is_passed_over {
            (self.rounds, self.round_began_ms) = (self.rounds.saturating_add(1), None);
        }
        // What has no deadline can wait, so it climbs no higher than what is optional.
        let (due_ms, top) = match self.order.due_ms {
            Some(due_ms) => (due_ms, most),
            None => (self.sent_at.1.saturating_add(bound_ms), most.min(market.modest(self.rounds))),
        };
        let rounds_left = (due_ms.saturating_sub(time_ms) / round_ms.max(1)).saturating_sub(LAST_ROUNDS);
        let going = market.believed(self.rounds);
        let bidding = Bidding { going, most: top, rounds_left: is_passed_over.then_some(rounds_left) };
        let rate = bidding.after(market.base().saturating_add(self.tip));
        // A tip is worked out even while the base fee is over the most, for when that falls.
        self.tip = (rate - market.base()).max(going - market.base());
    }

    /// Gives up on what it does. Its nonce has to be used all the same, or no later one can be.
    pub(super) fn abandon(&mut self, filler: Order, time_ms: u64) {
        let gas = Gas { least: filler.gas.least.min(self.gas_limit), ..filler.gas };
        self.order = Order { gas, l1_fee: self.order.l1_fee, ..filler };
        (self.tip, self.rounds, self.is_dormant, self.sent_at.1) = (0, 0, false, time_ms);
    }

    /// The bid to try next when every pool has refused this one, if the refusal shows a way.
    pub(super) fn haggle(&mut self, rejection: PoolRejection, words: &str, market: Market) -> Option<Bid> {
        let (refused, tip) = (self.bid, self.bid.producers_part());
        // A pool's word alone takes no bid far.
        let higher = |tip: u128| {
            let next = refused.replacement(market.offer(tip, self.ceiling), self.ceiling);
            next.filter(|next| next.producers_part() <= market.modest(self.rounds))
        };
        // Where the node names no figure, steps from a tip of a few wei would be too many.
        let useful_tip = market.going() / 100;
        match rejection {
            PoolRejection::Known | PoolRejection::NonceUsed => None,
            PoolRejection::Outbid => higher(tip.saturating_mul(2).max(useful_tip)),
            PoolRejection::TooCheap => {
                higher(node_errors::least_tip(words).unwrap_or(tip.saturating_mul(4).max(useful_tip)))
            }
            PoolRejection::OverCap | PoolRejection::Unaffordable => {
                let refused_fee = refused.max.saturating_mul(self.gas_limit.into());
                let stated_cap = node_errors::fee_cap(words).filter(|cap| *cap < refused_fee);
                let most_fee = stated_cap.unwrap_or(refused_fee / 8 * 7);
                // The last bid may have come too near a cap that was not known then. Spare gas makes room.
                let (gas_limit, lowered, next) =
                    [self.gas_limit, self.order.gas.least].into_iter().find_map(|gas| {
                        let lowered = (most_fee / u128::from(gas.max(1))).min(self.ceiling);
                        let wanted = (lowered >= market.base().max(1)).then(|| market.offer(tip, lowered))?;
                        let next =
                            self.pooled.map_or(Some(wanted), |pooled| pooled.replacement(wanted, lowered))?;
                        Some((gas, lowered, next))
                    })?;
                (self.gas_limit, self.ceiling) = (gas_limit, lowered);
                if rejection == PoolRejection::OverCap {
                    (self.node_ceiling, self.order.gas.limit) = (Some(lowered), gas_limit);
                }
                Some(next)
            }
        }
    }
}
