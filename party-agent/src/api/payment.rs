//! Pays out of what no deal has set aside.

use std::{sync::Arc, time::Duration};

use earnest_core::{Amount, Decimal, fold_name};
use earnest_link::{Chain, ChainError, ChainInfo, NamedChain};
use earnest_proto::agent::v1 as api;
use tokio::sync::oneshot;

use crate::{
    driver::handle::Handle,
    engine::{
        chains::Slot,
        messages::{Payment, Request},
    },
    machine::Machine,
    refusal::Refusal,
};

/// The longest that the caller waits for a block to hold its payment.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// The chain of this name, if it can be used.
async fn usable_chain(handle: &Handle, chain: &str) -> Result<(Slot, ChainInfo), Refusal> {
    handle.ask(Request::WarmUp).await?;
    let name = chain.to_owned();
    let usable = move |Machine { book, .. }: &Machine| {
        let slot = book.chains.named(&name)?;
        book.chains[slot].usable(0).map(|info| (slot, info.clone()))
    };
    handle.read(usable).await?
}

/// An amount of an asset as the user wrote them, on a chain that can be used.
pub(crate) async fn read(
    handle: &Handle,
    chain: &str,
    asset: &str,
    amount: &str,
) -> Result<(Payment, ChainInfo), Refusal> {
    let (slot, info) = usable_chain(handle, chain).await?;
    let symbols =
        || info.known.assets.iter().map(|known| known.symbol.as_str()).collect::<Vec<_>>().join(", ");
    let known = info.known.assets.iter().find(|known| fold_name(&known.symbol) == fold_name(asset));
    let known =
        known.ok_or_else(|| Refusal::bad(format!("{chain} has no asset {asset:?}; it has {}", symbols())))?;
    let units = amount.parse().and_then(|amount: Decimal| amount.to_amount(known.decimals));
    let units = units.map_err(|error| Refusal::bad(format!("the amount {amount:?} {error}")))?;
    Ok((Payment { slot, asset: known.clone(), amount: units }, info))
}

pub(crate) async fn send(
    handle: &Handle,
    chains: &[NamedChain],
    request: api::SendRequest,
) -> Result<api::SendResponse, Refusal> {
    let api::Holding { chain, asset, amount } = request.holding.unwrap_or_default();
    let (payment, info) = read(handle, &chain, &asset, &amount).await?;
    if payment.amount == Amount::ZERO {
        return Err(Refusal::bad("the amount is zero"));
    }
    let (name, client) = chains[payment.slot.0].clone();
    let peers = handle.read(|machine| machine.book.config.peers.clone()).await?;
    let peers = || peers.iter().filter(|_| info.accounts_are_keys);
    let account = match peers().find(|(name, _)| fold_name(name) == fold_name(&request.to)) {
        Some((_, peer)) => peer.key.to_vec(),
        None => client.parse_account(&request.to).map_err(Refusal::bad)?,
    };
    if account == info.account {
        return Err(Refusal::bad("that is this agent's own account"));
    }
    let amount = payment.amount.decimal(payment.asset.decimals).to_string();
    let mut response = api::SendResponse {
        holding: Some(api::Holding { chain: name.clone(), asset: payment.asset.symbol.clone(), amount }),
        account: client.account_text(&account),
        known_as: peers()
            .find(|(_, peer)| peer.key[..] == account)
            .map(|(name, _)| name.clone())
            .unwrap_or_default(),
        ..api::SendResponse::default()
    };
    // As a task, so that a caller that hangs up cannot leave the money set aside.
    let (tell_id, id) = oneshot::channel();
    let account = (!request.dry_run).then_some(account);
    let mut paying = tokio::spawn(pay(
        handle.clone(),
        (name, client),
        payment,
        account,
        info.known.block_interval_ms,
        tell_id,
    ));
    let Ok(id) = id.await else { return paying.await.map_err(|_| Refusal::MayHavePaid)?.map(|()| response) };
    response.transaction = hex::encode(id);
    let patience = if info.manual { Duration::ZERO } else { LONGEST_WAIT };
    if let Some(Ok(Ok(outcome))) =
        handle.shutdown.run_until_cancelled(tokio::time::timeout(patience, &mut paying)).await
    {
        response.confirmed = outcome
            .map(|()| true)
            .or_else(|refusal| if refusal == Refusal::MayHavePaid { Ok(false) } else { Err(refusal) })?;
    }
    Ok(response)
}

/// Keeps the money set aside until the chain shows what became of it. With no account, nothing is sent.
async fn pay(
    handle: Handle,
    (name, chain): (String, Arc<dyn Chain>),
    payment: Payment,
    account: Option<Vec<u8>>,
    block_interval_ms: u64,
    tell_id: oneshot::Sender<Vec<u8>>,
) -> Result<(), Refusal> {
    // At a start, the search for forgotten deals comes first.
    handle.ask(Request::Diagnose).await?;
    handle.ask(Request::SetAside(payment.clone())).await?;
    let paying = async {
        let Some(account) = account else { return Ok(false) };
        let id = chain.pay(&account, &payment.asset.symbol, payment.amount).await?;
        let _ = tell_id.send(id.clone());
        loop {
            tokio::time::sleep(Duration::from_millis((block_interval_ms / 2).clamp(20, 5000))).await;
            if let outcome @ (Ok(true) | Err(ChainError::Refused(_))) = chain.is_paid(&id).await {
                return outcome;
            }
        }
    };
    let outcome = handle.shutdown.run_until_cancelled(paying).await.ok_or(Refusal::MayHavePaid)?;
    // An agent that is stopping has nothing set aside any more.
    let _ = handle.ask(Request::Release(payment.clone(), outcome == Ok(true))).await;
    outcome.map(drop).map_err(|error| match error {
        ChainError::Refused(why) => Refusal::bad(format!("nothing was paid: {why}")),
        other => Refusal::ChainUnavailable { chain: name, why: format!("{other}; nothing was paid") },
    })
}
