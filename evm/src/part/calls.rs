//! Calls as words, and the messages that carry one or several.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_sol_types::SolCall;
use earnest_core::{Action, Amount, Call, Party, Proof, Rejection};

use crate::Message;
use crate::contract::HedgedDeals;
use crate::part::layout::MAX_PARTIES;

pub(crate) const MAX_TERMS_BYTES: usize = 69 * 32;
pub(crate) const MAX_BATCH_LEGS: usize = 8;
pub(crate) const MAX_BATCH_STEPS: usize = 16;

const SETTLE: u8 = 0;
const ESCROW_PREMIUM: u8 = 1;
const REDEMPTION_PREMIUM: u8 = 2;
const TRANSFER: u8 = 3;
const TRADE: u8 = 4;
const VOTE: u8 = 5;
const REVEAL: u8 = 6;
const DEPOSIT: u8 = 7;
const BID: u8 = 8;
const OPENING_PREMIUM: u8 = 9;
const COMMIT: u8 = 10;
const OPEN: u8 = 11;

/// One call to one part.
#[derive(Clone, Debug)]
pub struct Step {
    pub(crate) terms: Bytes,
    pub(crate) word: U256,
    pub(crate) proof: Bytes,
    pub(crate) brings_coins: bool,
    /// For a transfer of the native coin, its escrow premium. Otherwise zero.
    pub(crate) premium: U256,
}

/// Parties in four bits each, the first lowest.
pub(crate) fn nibbles(parties: impl DoubleEndedIterator<Item = Party> + Clone) -> Result<u64, Rejection> {
    if parties.clone().count() > MAX_PARTIES || parties.clone().any(|party| party >= MAX_PARTIES) {
        return Err(Rejection::ForeignSigner);
    }
    Ok(parties.rev().fold(0, |packed, party| packed << 4 | party as u64))
}

/// `transfers` are as in a [`super::layout::Layout`].
pub(crate) fn encode(transfers: &[(usize, bool)], call: &Call) -> Result<U256, Rejection> {
    let row =
        |transfer| transfers.iter().position(|&(own, _)| own == transfer).ok_or(Rejection::NoSuchAction);
    let (action, index, key) = match call.action {
        Action::Settle => (SETTLE, 0, 0),
        Action::EscrowPremium { transfer } => (ESCROW_PREMIUM, row(transfer)?, 0),
        Action::RedemptionPremium { transfer, key } => (REDEMPTION_PREMIUM, row(transfer)?, key),
        Action::Transfer { transfer } if transfers.contains(&(transfer, true)) => (TRADE, row(transfer)?, 0),
        Action::Transfer { transfer } => (TRANSFER, row(transfer)?, 0),
        Action::Vote { voter } => (VOTE, voter, 0),
        Action::Reveal { key } => (REVEAL, key, 0),
        Action::Deposit => (DEPOSIT, 0, 0),
        Action::Bid { bidder } => (BID, bidder, 0),
        Action::OpeningPremium { bidder } => (OPENING_PREMIUM, bidder, 0),
        Action::Commit { bidder } => (COMMIT, bidder, 0),
        Action::Open { bidder } => (OPEN, bidder, 0),
        _ => return Err(Rejection::NoSuchAction),
    };
    let signers = nibbles(call.signers.iter())?;
    let byte = |number: usize| u8::try_from(number).map_err(|_| Rejection::NoSuchAction);
    let fields = u32::from_le_bytes([action, byte(index)?, byte(key)?, byte(call.signers.len())?]);
    Ok(U256::from(call.amount.units()) << 128 | U256::from(signers) << 64 | U256::from(fields))
}

/// The call and the proof that a contract has accepted. Like the contract, it reads only the fields that the
/// action has.
pub(crate) fn decode(transfers: &[(usize, bool)], word: U256, proof: &[u8]) -> Option<(Call, Proof)> {
    let [index, key, signed] = [1, 2, 3].map(|place| usize::from(word.byte(place)));
    let transfer = || transfers.get(index).map(|&(transfer, _)| transfer);
    let action = match word.byte(0) {
        SETTLE => Action::Settle,
        ESCROW_PREMIUM => Action::EscrowPremium { transfer: transfer()? },
        REDEMPTION_PREMIUM => Action::RedemptionPremium { transfer: transfer()?, key },
        TRANSFER | TRADE => Action::Transfer { transfer: transfer()? },
        VOTE => Action::Vote { voter: index },
        REVEAL => Action::Reveal { key: index },
        DEPOSIT => Action::Deposit,
        BID => Action::Bid { bidder: index },
        OPENING_PREMIUM => Action::OpeningPremium { bidder: index },
        COMMIT => Action::Commit { bidder: index },
        OPEN => Action::Open { bidder: index },
        _ => return None,
    };
    let secret_bytes = match word.byte(0) {
        REVEAL => 32,
        COMMIT | OPEN => proof.len(),
        _ => 0,
    };
    let (secret, rest) = proof.split_at_checked(secret_bytes)?;
    let signatures = rest.as_chunks().0.get(..signed)?.to_vec();
    let signers = (0..signed).map(|place| usize::from((word >> (64 + 4 * place)).byte(0) & 15)).collect();
    let call = Call { action, amount: Amount::new((word >> 128_usize).to())?, signers };
    Some((call, Proof { secret: secret.to_vec(), signatures }))
}

/// The secret that an accepted call has shown, if any.
pub(crate) fn secret(word: U256, proof: &[u8]) -> Option<[u8; 32]> {
    proof.first_chunk().copied().filter(|_| word.byte(0) == REVEAL)
}

/// Whether a call puts a part's asset at stake.
pub(crate) fn stakes_asset(word: U256) -> bool {
    [TRANSFER, BID, COMMIT].contains(&word.byte(0))
}

/// Whether a call puts any money at stake, which only its sender can have done.
pub(crate) fn is_stake(word: U256) -> bool {
    stakes_asset(word)
        || [ESCROW_PREMIUM, REDEMPTION_PREMIUM, DEPOSIT, OPENING_PREMIUM].contains(&word.byte(0))
}

/// Whether two of this client's own calls take the same action.
pub(crate) fn is_same_action(one: U256, other: U256) -> bool {
    (0..3).all(|place| one.byte(place) == other.byte(place))
}

/// The calls in some calldata of [`Step::message`], each with its part's id.
pub(crate) fn carried_by(calldata: &[u8]) -> Vec<(B256, U256)> {
    if let Ok(one) = HedgedDeals::actCall::abi_decode(calldata) {
        return vec![(keccak256(one.leg_terms), one.call)];
    }
    let Ok(HedgedDeals::batchCall { leg_terms, steps }) = HedgedDeals::batchCall::abi_decode(calldata) else {
        return Vec::new();
    };
    steps
        .iter()
        .filter_map(|step| Some((keccak256(leg_terms.get(step.leg.saturating_to::<usize>())?), step.call)))
        .collect()
}

impl Step {
    /// A settlement, a hashkey or a vote. They need no more of the deal than the part's terms.
    pub(crate) fn unpaid(terms: Bytes, call: &Call, proof: &Proof) -> Option<Self> {
        let proof = [proof.secret.clone(), proof.signatures.concat()].concat().into();
        Some(Self { terms, word: encode(&[], call).ok()?, proof, brings_coins: false, premium: U256::ZERO })
    }

    pub(crate) fn amount(&self) -> U256 {
        self.word >> 128
    }

    /// A cheaper message for a transfer of the native coin, which comes less the escrow premium that it releases.
    /// It is refused unless the contract holds that premium.
    pub fn netted(&self, deals: Address) -> Option<Message> {
        let value = self.amount().saturating_sub(self.premium);
        (!self.premium.is_zero()).then(|| Message { value, ..Self::message(deals, &[self]) })
    }

    /// The message that makes these calls on the contract at `deals`: one by itself, or several as a batch.
    pub fn message(deals: Address, steps: &[&Self]) -> Message {
        let coins = steps.iter().filter(|step| step.brings_coins).map(|step| step.amount());
        let value = coins.fold(U256::ZERO, U256::saturating_add);
        if let [Self { terms, word, proof, .. }] = steps {
            let call = HedgedDeals::actCall {
                leg_terms: terms.clone(),
                call: *word,
                proof: proof.clone(),
                batched: U256::ZERO,
            };
            return Message { value, ..Message::call(deals, &call) };
        }
        let mut batch = HedgedDeals::batchCall { leg_terms: Vec::new(), steps: Vec::new() };
        for Self { terms, word, proof, brings_coins, .. } in steps {
            let leg = batch.leg_terms.iter().position(|known| known == terms).unwrap_or_else(|| {
                batch.leg_terms.push(terms.clone());
                batch.leg_terms.len() - 1
            });
            batch.steps.push(HedgedDeals::Step {
                leg: U256::from(leg),
                call: *word,
                proof: proof.clone(),
                brings_coins: *brings_coins,
            });
        }
        Message { value, ..Message::call(deals, &batch) }
    }
}
