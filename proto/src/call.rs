//! Calls and rejections on the wire.

#![deny(clippy::wildcard_enum_match_arm, reason = "each action and rejection needs its own encoding")]

use earnest_core::{Action, Amount, Call, Proof, Rejection, limits};

use crate::{
    WireError,
    deal::v1::{self as wire, Action as Wire},
    fixed,
    ledger::v1 as ledger,
};

/// A call and its proof as one message.
pub fn encode_call(call: &Call, proof: &Proof) -> wire::Call {
    let (action, index, key) = match call.action {
        Action::Lock { level } => (Wire::Lock, level, 0),
        Action::Deposit => (Wire::Deposit, 0, 0),
        Action::EscrowPremium { transfer } => (Wire::EscrowPremium, transfer, 0),
        Action::RedemptionPremium { transfer, key } => (Wire::RedemptionPremium, transfer, key),
        Action::Vote { voter } => (Wire::Vote, voter, 0),
        Action::Transfer { transfer } => (Wire::Transfer, transfer, 0),
        Action::Bid { bidder } => (Wire::Bid, bidder, 0),
        Action::Reveal { key } => (Wire::Reveal, 0, key),
        Action::Settle => (Wire::Settle, 0, 0),
        Action::OpeningPremium { bidder } => (Wire::OpeningPremium, bidder, 0),
        Action::Commit { bidder } => (Wire::Commit, bidder, 0),
        Action::Open { bidder } => (Wire::Open, bidder, 0),
        Action::LevelPremium { level, payer } => (Wire::LevelPremium, payer, level),
        Action::LevelVote { level, voter } => (Wire::LevelVote, voter, level),
        Action::Timeout { level } => (Wire::Timeout, level, 0),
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
    let action = match Wire::try_from(call.action).unwrap_or_default() {
        Wire::Lock => Action::Lock { level: index },
        Wire::Deposit => Action::Deposit,
        Wire::EscrowPremium => Action::EscrowPremium { transfer: index },
        Wire::RedemptionPremium => Action::RedemptionPremium { transfer: index, key },
        Wire::Vote => Action::Vote { voter: index },
        Wire::Transfer => Action::Transfer { transfer: index },
        Wire::Bid => Action::Bid { bidder: index },
        Wire::Reveal => Action::Reveal { key },
        Wire::Settle => Action::Settle,
        Wire::OpeningPremium => Action::OpeningPremium { bidder: index },
        Wire::Commit => Action::Commit { bidder: index },
        Wire::Open => Action::Open { bidder: index },
        Wire::LevelPremium => Action::LevelPremium { level: key, payer: index },
        Wire::LevelVote => Action::LevelVote { level: key, voter: index },
        Wire::Timeout => Action::Timeout { level: index },
        Wire::Unspecified => return Err(WireError::Malformed("action")),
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
            Rejection::WrongAmount | Rejection::AboveCeiling => Self::WrongAmount,
            Rejection::BelowReserve => Self::BelowReserve,
            Rejection::PastDeadline => Self::PastDeadline,
            Rejection::AlreadyDone => Self::AlreadyDone,
            Rejection::PremiumNotInForce => Self::PremiumNotInForce,
            Rejection::NotLocked | Rejection::NotCommitted => Self::NotLocked,
            Rejection::TradeExceedsBalance => Self::TradeExceedsBalance,
            Rejection::NothingDue => Self::NothingDue,
            Rejection::SecretLength | Rejection::CommitmentLength => Self::SecretLength,
            Rejection::WrongSecret | Rejection::WrongOpening => Self::WrongSecret,
            Rejection::RepeatedSigner => Self::RepeatedSigner,
            Rejection::ForeignSigner => Self::ForeignSigner,
            Rejection::ForgedSigner => Self::ForgedSigner,
            Rejection::WrongSigners => Self::WrongSigners,
            Rejection::NoSuchAction => Self::NoSuchAction,
        }
    }
}
