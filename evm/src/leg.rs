//! One chain's side of a two-party deal, as the contract takes it.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use earnest_core::{
    Action, Agreement, Asset, Call, ContractId, Deal, Kind, Proof, Rejection, Rules, Signers,
};

use crate::contract::{HedgedSwap, MAX_ROUNDS};
use crate::{Error, Message};

/// The terms of one chain's side of a swap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// The deal's id, which commits to the other side too.
    pub deal: B256,
    /// 0 on the chain of the deal's first transfer, 1 on the other.
    pub side: u8,
    /// Owns the principal, and the even levels above it.
    pub sender: Address,
    /// Redeems the principal, and owns the odd levels.
    pub receiver: Address,
    /// The principal's ERC-20 contract, or zero for the native coin.
    pub token: Address,
    /// When step 1 begins.
    pub start_ms: u64,
    /// The length of a step.
    pub step_ms: u64,
    /// The principal, then each level of premium.
    pub amounts: Vec<u128>,
    /// One for each round.
    pub hashlocks: Vec<B256>,
}

/// Refuses a deal that the contract cannot hold.
pub fn check_supported(rules: &Rules) -> Result<(), Error> {
    let deal = rules.deal();
    match &deal.kind {
        Kind::TwoParty(swap) if deal.hedged && swap.rounds > MAX_ROUNDS => {
            Err(Error::TooManyRounds(swap.rounds))
        }
        Kind::TwoParty(_) => Ok(()),
        _ => Err(Error::UnsupportedKind(deal.kind_name())),
    }
}

/// Reads an address from a deal's terms. Zero is none: the contract would burn what it paid there.
pub(crate) fn address(bytes: &[u8], whose: &str) -> Result<Address, Error> {
    let address = Address::try_from(bytes).ok().filter(|address| !address.is_zero());
    address.ok_or_else(|| Error::NoAddress(whose.to_owned()))
}

/// An asset's ERC-20 contract, or zero for the native coin.
pub(crate) fn token(deal: &Deal, asset: &Asset) -> Result<Address, Error> {
    let is_native = deal.chains.get(asset.chain).is_some_and(|chain| chain.coin == asset.symbol);
    if is_native { Ok(Address::ZERO) } else { address(&asset.id, &asset.symbol) }
}

impl Leg {
    /// One of a deal's two contracts.
    pub fn of(agreement: &Agreement, contract: ContractId) -> Result<Self, Error> {
        let (rules, clock) = (&agreement.rules, agreement.clock());
        check_supported(rules)?;
        let (deal, site) = (rules.deal(), rules.sites().get(contract).ok_or(Rejection::NoSuchAction)?);
        let account = |party: usize| address(agreement.account(site.chain, party), &deal.parties[party]);
        let stake = |level| rules.demand(contract, Action::Lock { level }, &Signers::none()).ok();
        Ok(Self {
            deal: agreement.id().0.into(),
            side: u8::from(contract == 1),
            sender: account(contract)?,
            receiver: account(1 - contract)?,
            token: token(deal, &deal.assets[site.asset])?,
            start_ms: clock.start_ms,
            step_ms: clock.delta_ms,
            amounts: (0..).map_while(stake).map(|demand| demand.amount.units()).collect(),
            hashlocks: agreement.hashlocks.iter().map(B256::from).collect(),
        })
    }

    /// The message that makes `call` on the contract at `swap`.
    ///
    /// A call that no message can express is rejected here, as the contract would reject it.
    pub fn message(&self, swap: Address, call: &Call, proof: &Proof) -> Result<Message, Rejection> {
        let small = |index: usize| u8::try_from(index).map_err(|_| Rejection::NoSuchAction);
        let message = match call.action {
            Action::Lock { level } => self.lock(swap, small(level)?),
            Action::Reveal { key } => {
                let secret = B256::try_from(&proof.secret[..]).map_err(|_| Rejection::SecretLength)?;
                self.reveal(swap, small(key)?, secret)
            }
            Action::Settle => self.settle(swap),
            _ => return Err(Rejection::NoSuchAction),
        };
        if call.action != (Action::Lock { level: 0 }) || self.token.is_zero() {
            return Ok(Message { value: U256::from(call.amount.units()), ..message });
        }
        // The contract pulls a token's amount from the terms, whatever the call says.
        if self.amounts.first() == Some(&call.amount.units()) {
            Ok(message)
        } else {
            Err(Rejection::WrongAmount)
        }
    }

    /// The packed terms. The contract's source lays out the fields.
    pub fn encode(&self) -> Bytes {
        let premium_rounds = u8::try_from(self.amounts.len().saturating_sub(1)).unwrap_or(u8::MAX);
        let mut terms = [
            self.deal.as_slice(),
            self.sender.as_slice(),
            &self.start_ms.to_be_bytes(),
            &[self.side, premium_rounds],
            self.receiver.as_slice(),
            &self.step_ms.to_be_bytes(),
            self.token.as_slice(),
        ]
        .concat();
        for (level, amount) in self.amounts.iter().enumerate() {
            terms.extend(amount.to_be_bytes());
            terms.extend(self.hashlocks.get(level).into_iter().flatten());
        }
        terms.into()
    }

    /// What the contract files this leg under.
    pub fn id(&self) -> B256 {
        keccak256(self.encode())
    }

    /// How many moves come before this one. `None` for `Settle`, which is no move.
    pub(crate) fn moves_before(&self, action: Action) -> Option<usize> {
        let top = self.amounts.len().saturating_sub(1);
        let before_lock = |level: usize| (2 * top.saturating_sub(level)).saturating_sub(1);
        match action {
            Action::Lock { level } => Some(before_lock(level)),
            Action::Reveal { key } => Some(before_lock(key) + 1),
            _ => None,
        }
    }

    /// Who locks `level`.
    pub fn owner(&self, level: u8) -> Address {
        if level.is_multiple_of(2) { self.sender } else { self.receiver }
    }

    /// Locks `level` on the contract at `swap`, sending its amount along unless that is in a token.
    pub fn lock(&self, swap: Address, level: u8) -> Message {
        let is_native = level > 0 || self.token.is_zero();
        let amount = self.amounts.get(usize::from(level)).filter(|_| is_native);
        let call = HedgedSwap::lockCall { terms: self.encode(), level: U256::from(level) };
        Message { value: amount.copied().map_or(U256::ZERO, U256::from), ..Message::call(swap, &call) }
    }

    /// Presents the secret of `round`.
    pub fn reveal(&self, swap: Address, round: u8, secret: B256) -> Message {
        Message::call(
            swap,
            &HedgedSwap::revealCall { terms: self.encode(), level: U256::from(round), secret },
        )
    }

    /// Pays out a leg whose next move is overdue.
    pub fn settle(&self, swap: Address) -> Message {
        Message::call(swap, &HedgedSwap::settleCall { terms: self.encode() })
    }
}
