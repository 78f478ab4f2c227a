//! What is due in a two-party swap's leg whose deal is lost. It locks nothing, and sends only what may pay the account.

use std::sync::Arc;

use alloy_primitives::{Address, U256};
use earnest_core::{Action, sha256};
use earnest_link::KnownAsset;

use crate::Leg;
use crate::assets::Token;
use crate::deployment::Status;
use crate::leg::Turn;
use crate::recover::found::{Due, Found, PREMIUMS_PER_ASSET, STRANGERS_TOKEN, date};
use crate::send::plan::{Payload, Planned};

/// Who is paid if a leg is settled at this turn.
fn payee(leg: &Leg, turn: Turn) -> Address {
    if turn.awaits_secret { leg.owner(turn.level) } else { leg.claimant(turn.level) }
}

/// What a leg holds at this turn, in its token and in the coin.
fn holdings(leg: &Leg, turn: Turn) -> (u128, u128) {
    let level = usize::from(turn.level);
    let amount = |level: usize| leg.amounts.get(level).copied().unwrap_or(0);
    let cover = amount(level + 1);
    match (turn.awaits_secret, leg.side % 2) {
        (true, _) if level == 0 && !leg.token.is_zero() => (amount(0), cover),
        (true, _) => (0, amount(level).saturating_add(cover)),
        // Side 0 holds the cover's own cover over until the level is locked.
        (false, 0) => (0, cover.saturating_add(amount(level + 2))),
        (false, _) => (0, cover),
    }
}

pub(super) fn due(
    found: &Found,
    leg: &Arc<Leg>,
    account: Address,
    now_ms: u64,
    secrets: &[[u8; 32]],
    known: &[KnownAsset],
) -> Due {
    let Some(turn) = (if let Status::Moves(moves) = found.status { leg.turn(moves) } else { None }) else {
        return Due::default();
    };
    let (is_over, is_ours) = (now_ms > turn.due_ms, payee(leg, turn) == account);
    if is_over && !is_ours {
        return Due::default();
    }
    let (in_token, in_coin) = holdings(leg, turn);
    let sums = [(leg.token, in_token), (Address::ZERO, in_coin)].into_iter().filter(|(_, units)| *units > 0);
    let sums = Vec::from_iter(sums.map(|(token, units)| Token::at(token).describe(known, U256::from(units))));
    let held = if sums.is_empty() { "nothing".into() } else { sums.join(" and ") };

    let key = usize::from(turn.level);
    let secret = secrets
        .iter()
        .find(|secret| leg.hashlocks.get(key).is_some_and(|lock| sha256(&secret[..]) == lock.0));
    let call = match secret.filter(|_| turn.awaits_secret && leg.claimant(turn.level) == account) {
        _ if is_over => {
            Some((Action::Settle, leg.settle(found.address), format!("settle, which pays out {held}")))
        }
        Some(secret) => Some((
            Action::Reveal { key },
            leg.reveal(found.address, turn.level, secret.into()),
            match key {
                0 => format!("redeem with the secret, which pays out {held}"),
                _ => format!("present the secret of premium round {key}"),
            },
        )),
        None => None,
    };
    let saves = match (in_token, in_coin) {
        // A settlement has no deadline, and waits for the going rate.
        _ if is_over => 0,
        (0, _) => in_coin,
        _ if !found.is_staked_by(account) => STRANGERS_TOKEN,
        (_, 0) => u128::MAX,
        _ => in_coin.saturating_mul(PREMIUMS_PER_ASSET),
    };
    let plan = |(action, message, words)| {
        let (deal, deadline_ms) = (found.terms.deal(), (!is_over).then_some(turn.due_ms));
        let payload = Payload::Swap(leg.clone(), message);
        (
            Planned {
                deal,
                id: found.id,
                address: found.address,
                action,
                payload,
                deadline_ms,
                is_guarded: false,
                saves,
                set_aside: 0,
            },
            words,
        )
    };

    let due = date(turn.due_ms);
    let prospect = match (is_over, turn.awaits_secret, is_ours) {
        (true, ..) => "It is due to this account".into(),
        (_, true, true) => format!("It comes back after {due}, unless the other party presents the secret"),
        (_, true, false) => format!("This account claims it if a chain shows the secret by {due}"),
        (_, false, true) => format!("It comes back after {due}, unless the other party locks"),
        (_, false, false) => format!("It goes to the other party after {due}, since recovery locks nothing"),
    };
    Due {
        calls: call.into_iter().map(plan).collect(),
        outlook: Some(format!("The contract still holds {held}. {prospect}.")),
    }
}
