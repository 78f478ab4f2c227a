//! Refuses the tokens that a deal cannot hold, as far as a node can tell before anything is signed.

use alloy_primitives::{Address, U256};

use crate::assets::Token;
use crate::contract::{self, Erc721, Expiring, HedgedDeals, TransferProbe};
use crate::{Error, Rpc};

/// Why `contract` cannot hold a token that one of these accounts would put in, if one endpoint shows a reason.
pub(crate) async fn flaw(
    rpc: Rpc,
    token: Token,
    contract: Address,
    holders: &[Address],
    amount: U256,
) -> Result<Option<String>, Error> {
    // An error that is an answer means only that the node or the token cannot be asked this.
    fn answer<T>(asked: Result<T, Error>) -> Result<Option<T>, Error> {
        if let Err(error @ Error::Unreachable(_)) = asked { Err(error) } else { Ok(asked.ok()) }
    }
    match token {
        Token::Coin => {}
        Token::Fungible(token) => {
            let (probe, code) =
                (TransferProbe::receivedCall { token, to: contract, most: amount }, contract::probe_code());
            for &holder in holders {
                if answer(rpc.view_with_code(holder, &code, &probe).await)?
                    .is_some_and(|moved| moved.got != moved.sent)
                {
                    return Ok(Some(format!(
                        "the token {token} takes a fee on transfer, so the contract would refuse it"
                    )));
                }
            }
        }
        Token::Item(token, id) => {
            let name = answer(rpc.view(token, &Expiring::nameExpiresCall { id }).await)?;
            let subscription = answer(rpc.view(token, &Expiring::expiresAtCall { id }).await)?;
            // Such a token has left the contract without being paid out, and its old claimant could take it again.
            let claimant = rpc.view(contract, &HedgedDeals::item_owedCall { token, id }).await?;
            let owner = answer(rpc.view(token, &Erc721::ownerOfCall { id }).await)?;
            let is_reissued = !claimant.is_zero() && owner != Some(contract);
            if is_reissued || [name, subscription].into_iter().flatten().any(|expiry| !expiry.is_zero()) {
                return Ok(Some(format!(
                    "number {id} of the token {token} can be issued again, so an older deal could take it out of this one"
                )));
            }
        }
    }
    Ok(None)
}
