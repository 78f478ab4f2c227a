//! What is due in a part whose deal is lost: hashkeys and votes to carry on, and at last a settlement.
//!
//! A countersignature gives a hashkey one more step on the contracts that the party pays into, so a wrong one can lose
//! an asset. Anyone can make up a part that names the deal, and have it take true signatures with a false secret. So
//! a hashkey is signed only if a part in which the account has staked has taken it, or would.

use earnest_core::{Action, Call, Proof, Signers, secp, sha256};
use earnest_link::Clues;
use ed25519_dalek::SigningKey;

use alloy_primitives::Address;

use crate::Step;
use crate::assets::Token;
use crate::part::calls;
use crate::part::layout::Form;
use crate::part::terms::Outline;
use crate::read::logs::Move;
use crate::recover::found::{Due, Found, PREMIUMS_PER_ASSET, STRANGERS_TOKEN, date};
use crate::send::plan::{Payload, Planned};

/// The hashkeys and votes that a part has taken.
pub(super) fn signed(found: &Found) -> impl Iterator<Item = (Call, Proof)> {
    let decode = |made: &Move| {
        if let Move::Act { call, proof, .. } = made { calls::decode(&[], *call, proof) } else { None }
    };
    found
        .moves
        .iter()
        .filter_map(decode)
        .filter(|(call, _)| matches!(call.action, Action::Reveal { .. } | Action::Vote { .. }))
}

/// Whether the contract would take this, in time.
fn would_take(outline: &Outline, call: &Call, proof: &Proof) -> bool {
    let first = match call.action {
        Action::Reveal { key } if outline.hashlocks.get(key) == Some(&sha256(&proof.secret)) => {
            outline.owners.get(key).copied()
        }
        Action::Vote { voter } if outline.shape.form == Form::Tree => Some(voter),
        _ => None,
    };
    let addresses: Option<Vec<&[u8]>> =
        call.signers.iter().map(|party| Some(outline.signers.get(party)?.as_slice())).collect();
    first.is_some()
        && call.signers.iter().next() == first
        && call.signers.set().len() == call.signers.len()
        && addresses.is_some_and(|addresses| secp::is_signed_by(&addresses, outline.deal, call.action, proof))
}

/// For each hashkey and vote that the part lacks, the one with the most time left, signed by the party. With each
/// comes whether it is only hearsay.
fn relays(
    found: &Found,
    outline: &Outline,
    is_staked: bool,
    clues: &Clues,
    key: &SigningKey,
) -> Vec<(Call, Proof, bool)> {
    let own_address = Address::from(secp::address(key));
    let Some(me) = outline.signers.iter().position(|signer| *signer == own_address) else {
        return Vec::new();
    };
    // The party's own secret needs no hashkey once it is out.
    let own_keys =
        (0..outline.hashlocks.len()).filter(|&index| is_staked && outline.owners.get(index) == Some(&me));
    let own = own_keys.filter_map(|index| {
        let secret = clues.secrets.iter().find(|secret| sha256(&secret[..]) == outline.hashlocks[index])?;
        let call = Call { action: Action::Reveal { key: index }, signers: Signers::none(), ..Call::settle() };
        Some((call, Proof { secret: secret.to_vec(), signatures: Vec::new() }, false))
    });
    // Only an auction has a contract that matters to a party that stakes nothing there.
    let hearsay = clues.hearsay.iter().filter(|_| is_staked && outline.shape.form.is_auction());
    let heard = clues.signed.iter().map(|clue| (clue, false)).chain(hearsay.map(|clue| (clue, true)));
    let mut relays: Vec<_> = heard
        .map(|((call, proof), is_hearsay)| (call.clone(), proof.clone(), is_hearsay))
        .chain(own)
        .collect();
    relays.retain_mut(|(call, proof, _)| {
        if found.status.has(call.action) {
            return false;
        }
        if !call.signers.set().contains(me) {
            call.signers = call.signers.then(me);
            secp::countersign(key, outline.deal, call.action, proof);
        }
        would_take(outline, call, proof)
    });
    relays.sort_by_key(|(call, _, is_hearsay)| {
        (call.action, std::cmp::Reverse(call.signers.len()), *is_hearsay)
    });
    relays.dedup_by_key(|(call, ..)| call.action);
    relays
}

/// Without `clues` and the key, it only tells what the part holds.
pub(super) fn due(
    found: &Found,
    outline: &Outline,
    account: Address,
    now_ms: u64,
    means: Option<(&Clues, &SigningKey)>,
) -> Due {
    let (shape, is_staked, keys) = (outline.shape, found.is_staked_by(account), found.status.keys());
    let is_paid_here = shape.form.is_auction() || outline.transfers().any(|(to, ..)| to == Some(&account));
    let is_over = now_ms > outline.end_ms();
    // A winner makes no call to the lot's contract.
    let is_won = match shape.form {
        Form::Lot => keys.len() == 1 && keys.iter().all(|key| outline.members.get(key + 1) == Some(&account)),
        form => !form.is_auction() && is_paid_here && keys.len() == outline.hashlocks.len(),
    };
    if !found.status.holds_money() || !(is_staked || is_won || (is_paid_here && !is_over)) {
        return Due::default();
    }
    let worth = |(_, amount, premium): (_, u128, u128)| match (shape.token, premium) {
        (Token::Coin, _) => amount.saturating_add(premium),
        _ if !is_staked => STRANGERS_TOKEN,
        (_, 0) => u128::MAX,
        _ => premium.saturating_mul(PREMIUMS_PER_ASSET),
    };
    // A bid can be far above the reserve. A settlement has no deadline, and waits for the going rate.
    let bid = |made: &Move| match made {
        Move::Act { caller, call, .. } if *caller == account && shape.token == Token::Coin => {
            Some((*call >> 128_usize).to())
        }
        _ => None,
    };
    let stakes = outline.transfers().map(worth).chain(found.moves.iter().filter_map(bid));
    let saves = stakes.max().filter(|_| !is_over).unwrap_or(0);
    let plan = |action, step, deadline_ms, is_guarded| {
        let payload = Payload::Part(shape, step);
        Planned {
            deal: outline.deal,
            id: found.id,
            address: found.address,
            action,
            payload,
            deadline_ms,
            is_guarded,
            saves,
            set_aside: 0,
        }
    };
    let mut calls = Vec::new();
    if is_over {
        let settle = Step::unpaid(outline.terms.clone(), &Call::settle(), &Proof::default());
        calls.extend(settle.map(|step| {
            (
                plan(Action::Settle, step, None, false),
                "settle a contract, which pays out all that it holds".into(),
            )
        }));
    }
    for (call, proof, is_hearsay) in means
        .filter(|_| !is_over)
        .into_iter()
        .flat_map(|(clues, key)| relays(found, outline, is_staked, clues, key))
    {
        let (deadline_ms, is_vote) = (outline.deadline_ms(&call), call.action.voter().is_some());
        if now_ms <= deadline_ms && (if is_vote { is_staked } else { is_paid_here }) {
            let words = format!("carry on a {}", if is_vote { "vote" } else { "hashkey" });
            // No contract has vouched that hearsay leaves time for the party's other contracts.
            let step = Step::unpaid(outline.terms.clone(), &call, &proof);
            calls.extend(step.map(|step| (plan(call.action, step, Some(deadline_ms), is_hearsay), words)));
        }
    }
    let outlook =
        format!("A contract still holds stakes, and pays them all out by {}.", date(outline.end_ms()));
    Due { calls, outlook: Some(outlook) }
}
