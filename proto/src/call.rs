//! Calls and rejections on the wire.

use earnest_core::{Action, Amount, Call, Proof, Rejection, limits};

use crate::{WireError, deal::v1 as wire, fixed, ledger::v1 as ledger};

/// A call and its proof as one message.
pub fn encode_call(call: &Call, proof: &Proof) -> wire::Call {
    let (action, index, key) = match call.action {
        Action::Lock { level } => (wire::Action::Lock, level, 0),
        Action::Deposit => (wire::Action::Deposit, 0, 0),
        Action::EscrowPremium { transfer } => (wire::Action::EscrowPremium, transfer, 0),
        Action::RedemptionPremium { transfer, key } => (wire::Action::RedemptionPremium, transfer, key),
        Action::Vote { voter } => (wire::Action::Vote, voter, 0),
        Action::Transfer { transfer } => (wire::Action::Transfer, transfer, 0),
        Action::Bid { bidder } => (wire::Action::Bid, bidder, 0),
        Action::Reveal { key } => (wire::Action::Reveal, 0, key),
        Action::Settle => (wire::Action::Settle, 0, 0),
        _ => (wire::Action::Unspecified, 0, 0),
    };
    let number = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
    let signatures = call.signers.iter().zip(&proof.signatures);
    wire::Call {
        action: action.into(),
        index: number(index),
        key: number(key),
        amount: if call.amount == Amount::ZERO { String::new() } else { call.amount.to_string() },
        secret: proof.secret.clone(),
        signatures: signatures
            .map(|(party, bytes)| wire::Signature { party: number(party), signature: bytes.to_vec() })
            .collect(),
    }
}

/// The call and the proof in a message. Neither is checked against any deal.
pub fn decode_call(call: &wire::Call) -> Result<(Call, Proof), WireError> {
    let (index, key) = (call.index as usize, call.key as usize);
    let action = match call.action() {
        wire::Action::Lock => Action::Lock { level: index },
        wire::Action::Deposit => Action::Deposit,
        wire::Action::EscrowPremium => Action::EscrowPremium { transfer: index },
        wire::Action::RedemptionPremium => Action::RedemptionPremium { transfer: index, key },
        wire::Action::Vote => Action::Vote { voter: index },
        wire::Action::Transfer => Action::Transfer { transfer: index },
        wire::Action::Bid => Action::Bid { bidder: index },
        wire::Action::Reveal => Action::Reveal { key },
        wire::Action::Settle => Action::Settle,
        wire::Action::Unspecified => return Err(WireError::Malformed("action")),
    };
    // One more than can be right is let through, so that the contract refuses it by name.
    if call.signatures.len() > limits::PARTIES + 1 || call.secret.len() > 1024 {
        return Err(WireError::Malformed("proof"));
    }
    let amount = match call.amount.as_str() {
        "" => Amount::ZERO,
        text => text.parse().map_err(|_| WireError::Malformed("amount"))?,
    };
    let signers = call.signatures.iter().map(|signed| signed.party as usize).collect();
    let signatures = call.signatures.iter().map(|signed| fixed(&signed.signature, "signature"));
    let proof = Proof { secret: call.secret.clone(), signatures: signatures.collect::<Result<_, _>>()? };
    Ok((Call { action, amount, signers }, proof))
}

impl From<Rejection> for ledger::Rejection {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::WrongSender => Self::WrongSender,
            Rejection::WrongAmount => Self::WrongAmount,
            Rejection::BelowReserve => Self::BelowReserve,
            Rejection::PastDeadline => Self::PastDeadline,
            Rejection::AlreadyDone => Self::AlreadyDone,
            Rejection::PremiumNotInForce => Self::PremiumNotInForce,
            Rejection::NotLocked => Self::NotLocked,
            Rejection::TradeExceedsBalance => Self::TradeExceedsBalance,
            Rejection::NothingDue => Self::NothingDue,
            Rejection::SecretLength => Self::SecretLength,
            Rejection::WrongSecret => Self::WrongSecret,
            Rejection::RepeatedSigner => Self::RepeatedSigner,
            Rejection::ForeignSigner => Self::ForeignSigner,
            Rejection::ForgedSigner => Self::ForgedSigner,
            Rejection::WrongSigners => Self::WrongSigners,
            _ => Self::NoSuchAction,
        }
    }
}
