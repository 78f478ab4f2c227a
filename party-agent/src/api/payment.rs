//! Pays out of what no deal has set aside.

use std::{sync::Arc, time::Duration};

use earnest_core::{Amount, Decimal, fold_name};
use earnest_link::{Chain, ChainError, ChainInfo, NamedChain, Stage, Sum};
use earnest_proto::agent::v1 as api;
use tokio::sync::{Mutex, oneshot};

use crate::{
    driver::handle::Handle,
    engine::{
        chains::ChainIndex,
        messages::{Payment, Reply, Request},
    },
    machine::Machine,
    refusal::Refusal,
};

/// The longest that the caller waits for a block to hold its payment.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// One chain's payments are made one after another, so that each can see the last.
pub(crate) type Turn = Arc<Mutex<()>>;

struct Order {
    payment: Payment,
    account: Vec<u8>,
    is_dry_run: bool,
    again: bool,
    /// Closed once the caller has gone.
    caller: oneshot::Sender<()>,
}

/// The chain of this name, if it can be used.
async fn usable_chain(handle: &Handle, chain: &str) -> Result<(ChainIndex, ChainInfo), Refusal> {
    handle.ask(Request::WarmUp).await?;
    let name = chain.to_owned();
    let usable = move |Machine { agent, .. }: &Machine| {
        let chain_index = agent.chains.named(&name)?;
        agent.chains[chain_index].usable(0).map(|info| (chain_index, info.clone()))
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
    let (chain_index, info) = usable_chain(handle, chain).await?;
    let symbols =
        || info.known.assets.iter().map(|known| known.symbol.as_str()).collect::<Vec<_>>().join(", ");
    let known = info.known.assets.iter().find(|known| fold_name(&known.symbol) == fold_name(asset));
    let known =
        known.ok_or_else(|| Refusal::bad(format!("{chain} has no asset {asset:?}; it has {}", symbols())))?;
    let units = |amount: &str| amount.parse().and_then(|amount: Decimal| amount.to_amount(known.decimals));
    let units =
        Some(amount).filter(|amount| !amount.trim().eq_ignore_ascii_case("all")).map(units).transpose();
    let units = units.map_err(|error| Refusal::bad(format!("the amount {amount:?} {error}")))?;
    Ok((Payment { chain_index, asset: known.clone(), amount: units }, info))
}

pub(crate) async fn send(
    handle: &Handle,
    (chains, turns): (&[NamedChain], &[Turn]),
    request: api::SendRequest,
) -> Result<api::SendResponse, Refusal> {
    let api::Holding { chain, asset, amount } = request.holding.unwrap_or_default();
    let (payment, info) = read(handle, &chain, &asset, &amount).await?;
    if payment.amount == Some(Amount::ZERO) {
        return Err(Refusal::bad("the amount is zero"));
    }
    let (name, client) = chains[payment.chain_index.0].clone();
    let peers = handle.read(|machine| machine.agent.config.peers.clone()).await?;
    let peers = || peers.iter().filter(|_| info.accounts_are_keys);
    let account = match peers().find(|(name, _)| fold_name(name) == fold_name(&request.to)) {
        Some((_, peer)) => peer.key.to_vec(),
        None => client.parse_account(&request.to).map_err(Refusal::bad)?,
    };
    if account == info.account {
        return Err(Refusal::bad("that is this agent's own account"));
    }
    let asset = payment.asset.clone();
    let holding = |amount: Amount| {
        Some(api::Holding {
            chain: name.clone(),
            asset: asset.symbol.clone(),
            amount: amount.decimal(asset.decimals).to_string(),
        })
    };
    let mut response = api::SendResponse {
        account: client.account_text(&account),
        known_as: peers()
            .find(|(_, peer)| peer.key[..] == account)
            .map(|(name, _)| name.clone())
            .unwrap_or_default(),
        ..api::SendResponse::default()
    };
    // As a task, so that a caller that hangs up cannot leave the money set aside.
    let (caller, _stays) = oneshot::channel();
    let order = Order { payment, account, is_dry_run: request.dry_run, again: request.again, caller };
    let paying = pay(
        handle.clone(),
        (name.clone(), client.clone()),
        turns[order.payment.chain_index.0].clone(),
        order,
    );
    let (amount, sent) = tokio::spawn(paying).await.map_err(|_| Refusal::MayHavePaid)??;
    let Some(mut sent) = sent else { return Ok(api::SendResponse { holding: holding(amount), ..response }) };
    let following = async {
        while matches!(sent.stage, Stage::Waiting | Stage::Mined) {
            tokio::time::sleep(Duration::from_millis((info.known.block_interval_ms / 2).clamp(20, 5000)))
                .await;
            let payments = client.payments().await.unwrap_or_default();
            sent = payments.into_iter().find(|own| own.id == sent.id).unwrap_or(sent.clone());
        }
    };
    let patience = if info.manual { Duration::ZERO } else { LONGEST_WAIT };
    handle.shutdown.run_until_cancelled(tokio::time::timeout(patience, following)).await;
    if let Stage::Failed(why) = &sent.stage {
        return Err(Refusal::bad(format!("nothing was paid: {why}")));
    }
    (response.holding, response.stage) = (holding(sent.amount), stage_name(&sent.stage).into());
    (response.transaction, response.confirmed) =
        (hex::encode(sent.transaction), sent.stage == Stage::Confirmed);
    Ok(response)
}

pub(crate) fn stage_name(stage: &Stage) -> &'static str {
    match stage {
        Stage::Waiting => "waiting",
        Stage::Mined => "mined",
        Stage::Confirmed => "confirmed",
        Stage::Failed(_) => "failed",
    }
}

/// Keeps the money set aside until the chain's client has the payment, and counts it itself.
async fn pay(
    handle: Handle,
    (name, chain): (String, Arc<dyn Chain>),
    turn: Turn,
    Order { payment, account, is_dry_run, again, caller }: Order,
) -> Result<(Amount, Option<earnest_link::Payment>), Refusal> {
    let _turn = turn.lock().await;
    let unpaid = |error| match error {
        ChainError::Refused(why) => Refusal::bad(format!("nothing was paid: {why}")),
        other => Refusal::ChainUnavailable { chain: name.clone(), why: format!("{other}; nothing was paid") },
    };
    let is_same = |own: &earnest_link::Payment| {
        (&own.stage, &own.to, &own.asset, Some(own.amount))
            == (&Stage::Waiting, &account, &payment.asset.symbol, payment.amount)
    };
    if let Some(same) = chain.payments().await.map_err(unpaid)?.into_iter().find(is_same).filter(|_| !again) {
        return Err(Refusal::bad(format!(
            "the same payment still waits for a block, in transaction {}; to pay a second time, add --again",
            hex::encode(same.transaction)
        )));
    }
    // At a start, the search for forgotten deals comes first.
    handle.ask(Request::Diagnose).await?;
    let Reply::SetAside(amount) = handle.ask(Request::SetAside(payment.clone())).await? else {
        return Err(Refusal::Stopping);
    };
    let sum = payment.amount.map_or(Sum::LessFee(amount), Sum::Exactly);
    let payment = Payment { amount: Some(amount), ..payment };
    let paying = async {
        if is_dry_run || caller.is_closed() {
            return Ok(None);
        }
        chain.pay(&account, &payment.asset.symbol, sum).await.map(Some)
    };
    let outcome = handle.shutdown.run_until_cancelled(paying).await.ok_or(Refusal::MayHavePaid)?;
    // An agent that is stopping has nothing set aside any more.
    let _ = handle.ask(Request::Release(payment.clone(), matches!(outcome, Ok(Some(_))))).await;
    outcome.map(|sent| (amount, sent)).map_err(unpaid)
}
