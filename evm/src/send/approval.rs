//! The approvals that go before a token is locked. They let a contract pull the amount and no more.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolCall;

use crate::assets::Token;
use crate::contract::{Erc20, Erc721, HedgedSwap};
use crate::part::calls;
use crate::send::gas::{APPROVAL, BURNT_TOKEN_PAYOUT, Gas};
use crate::send::order::Order;
use crate::send::sender::Turn;
use crate::{Error, Message};

pub(super) struct Approvals {
    token: Address,
    spender: Address,
    /// The allowances to set, in order. For an ERC-721 token, its id.
    amounts: Vec<U256>,
    gas: Gas,
}

/// Whether a message may make a contract pull a token.
fn may_pull(message: &Message) -> bool {
    (message.value.is_zero() && message.data.starts_with(&HedgedSwap::lockCall::SELECTOR))
        || calls::carried_by(&message.data).iter().any(|(_, call)| calls::stakes_asset(*call))
}

impl Approvals {
    /// What must be approved before `spender` can pull `amount`. `None` if nothing must.
    pub(super) async fn needed(
        turn: &Turn<'_>,
        asset: Token,
        amount: U256,
        spender: Address,
    ) -> Result<Option<Self>, Error> {
        let (alive, owner, token) = (&turn.alive, turn.sender.policy.account, asset.address());
        let held = alive
            .ask(|rpc| async move { asset.balance(&rpc, owner).await })
            .await?
            .into_iter()
            .max()
            .unwrap_or_default();
        if held < amount {
            return Err(Error::ShortOfToken { account: owner, token, held, needed: amount });
        }
        // Another deal's approval that is on its way will overwrite the allowance, and its lock may use it up.
        let mut pending = turn.outbox.unmined().map(|(_, sent)| &sent.order.message);
        let is_changing =
            pending.any(|own| own.to == Some(token) || (own.to == Some(spender) && may_pull(own)));
        drop(pending);
        let amounts = match asset {
            Token::Coin => return Ok(None),
            Token::Item(_, id) => {
                let approved =
                    alive.ask(|rpc| async move { rpc.view(token, &Erc721::getApprovedCall { id }).await });
                if approved.await.is_ok_and(|all| all.iter().all(|approved| *approved == spender))
                    && !is_changing
                {
                    return Ok(None);
                }
                vec![id]
            }
            Token::Fungible(_) => {
                let asked = alive.ask(|rpc| async move {
                    rpc.view(token, &Erc20::allowanceCall { owner, spender }).await
                });
                let allowances = asked.await?;
                if allowances.iter().all(|allowance| *allowance >= amount) && !is_changing {
                    return Ok(None);
                }
                // Some tokens refuse to change one allowance into another without passing through zero.
                let reset = (is_changing || allowances.iter().any(|allowance| !allowance.is_zero()))
                    .then_some(U256::ZERO);
                reset.into_iter().chain([amount]).collect()
            }
        };
        // An approval that must wait for a reset is measured on a spender that has no allowance.
        let measured = match amounts[..] {
            [only] => Erc20::approveCall { spender, amount: only },
            _ => Erc20::approveCall { spender: !spender, amount },
        };
        let bound = turn.sender.prices().gas(APPROVAL + BURNT_TOKEN_PAYOUT);
        let gas = Gas::around(turn.estimate(&Message::call(token, &measured), bound).await?, 0);
        Ok(Some(Self { token, spender, amounts, gas }))
    }

    /// The orders to send just before `lock`, which takes the next nonce so that all fit in one block.
    pub(super) fn orders(&self, lock: &Order) -> Vec<Order> {
        let order = |&amount| Order {
            message: Message::call(self.token, &Erc20::approveCall { spender: self.spender, amount }),
            gas: self.gas,
            // It bids what the lock does, and no more for being small.
            saves: 0,
            ..lock.clone()
        };
        self.amounts.iter().map(order).collect()
    }
}
