//! The approvals that go before a token is locked. They let a contract pull the amount and no more.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolCall;

use crate::assets::Token;
use crate::contract::{Erc20, Erc721, HedgedSwap};
use crate::part::calls;
use crate::send::gas::{Gas, TokenLock};
use crate::send::outbox::{Order, Outbox};
use crate::{Error, Message, Rpc};

pub(super) struct Approvals {
    token: Address,
    spender: Address,
    /// The allowances to set, in order. For an ERC-721 token, its id.
    amounts: Vec<U256>,
    pub(super) limits: TokenLock,
}

/// Whether a message may make a contract pull a token.
fn may_pull(message: &Message) -> bool {
    (message.value.is_zero() && message.data.starts_with(&HedgedSwap::lockCall::SELECTOR))
        || calls::carried_by(&message.data).iter().any(|(_, call)| calls::stakes_asset(*call))
}

impl Approvals {
    /// What must be approved before `lock` can pull `amount`. `None` if nothing must.
    pub(super) async fn needed(
        rpc: &Rpc,
        outbox: &Outbox,
        asset: Token,
        amount: U256,
        lock: &Message,
    ) -> Result<Option<Self>, Error> {
        let (owner, spender, token) = (outbox.account(), lock.to.unwrap_or_default(), asset.address());
        let held = asset.balance(rpc, owner).await?;
        if held < amount {
            return Err(Error::ShortOfToken { account: owner, token, held, needed: amount });
        }
        // Another deal's approval that is on its way will overwrite the allowance, and its lock may use it up.
        let is_changing = outbox
            .pending()
            .any(|pending| pending.to == Some(token) || (pending.to == lock.to && may_pull(pending)));
        let amounts = match asset {
            Token::Coin => return Ok(None),
            Token::Item(_, id) => {
                let approved = rpc.view(token, &Erc721::getApprovedCall { id }).await;
                if approved.is_ok_and(|approved| approved == spender) && !is_changing {
                    return Ok(None);
                }
                vec![id]
            }
            Token::Fungible(_) => {
                let allowance = rpc.view(token, &Erc20::allowanceCall { owner, spender }).await?;
                if allowance >= amount && !is_changing {
                    return Ok(None);
                }
                // Some tokens refuse to change one allowance into another without passing through zero.
                let reset = (is_changing || !allowance.is_zero()).then_some(U256::ZERO);
                reset.into_iter().chain([amount]).collect()
            }
        };
        // An approval that must wait for a reset is measured on a spender that has no allowance.
        let measured = match amounts[..] {
            [only] => Erc20::approveCall { spender, amount: only },
            _ => Erc20::approveCall { spender: !spender, amount },
        };
        let limits = TokenLock::estimate(rpc, owner, token, &measured, lock).await?;
        Ok(Some(Self { token, spender, amounts, limits }))
    }

    /// The orders to send just before `lock`, which takes the next nonce so that all fit in one inclusion bound.
    /// Each leaves `reserve_gas` over.
    pub(super) fn orders(&self, lock: &Order, reserve_gas: u64) -> Vec<Order> {
        let order = |&amount| Order {
            message: Message::call(self.token, &Erc20::approveCall { spender: self.spender, amount }),
            gas: Gas::Limit(self.limits.approval),
            reserve_gas: Some(reserve_gas),
            ..*lock
        };
        self.amounts.iter().map(order).collect()
    }
}
