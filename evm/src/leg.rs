//! One chain's side of a two-party deal, as the contract takes it.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use earnest_core::{
    Action, Agreement, Asset, Call, ContractId, Deal, Kind, Proof, Rejection, Rules, Signers, Terms,
};

use crate::assets::Token;
use crate::contract::{Code, HedgedSwap, MAX_ROUNDS, SETTLED};
use crate::{Error, Message};

/// The terms of one chain's side of a swap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// The deal's id, which commits to the other side too.
    pub deal: B256,
    /// 0 on the chain of the deal's first transfer, 1 on the other; and 2 more in a swap against Bitcoin.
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

/// What [`Leg::side`] adds where the other leg's deadlines are soft.
const AGAINST_BITCOIN: u8 = 2;

/// The move that a leg waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Turn {
    pub(crate) level: u8,
    /// Otherwise it awaits the level's lock.
    pub(crate) awaits_secret: bool,
    /// The last block time at which the move is accepted.
    pub(crate) due_ms: u64,
}

/// Refuses a deal that the swap contract cannot hold.
pub(crate) fn check_two_party(rules: &Rules) -> Result<(), Error> {
    let deal = rules.deal();
    match &deal.kind {
        Kind::TwoParty(swap) if deal.hedged && swap.rounds > MAX_ROUNDS => {
            Err(Error::TooManyRounds(swap.rounds))
        }
        Kind::TwoParty(_) | Kind::SoftSwap(_) => Ok(()),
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
    match Token::of(deal, asset)? {
        Token::Item(..) => Err(Error::BadConfig(
            "a two-party swap cannot hold an ERC-721 token; write the deal with kind = \"multi-party\"",
        )),
        token => Ok(token.address()),
    }
}

impl Leg {
    /// One of a deal's two contracts.
    pub fn of(agreement: &Agreement, contract: ContractId) -> Result<Self, Error> {
        Ok(Self { deal: agreement.id().0.into(), ..Self::unnamed(agreement, contract)? })
    }

    /// The same but for the deal's id, which terms do not have until they are encoded.
    pub(crate) fn unnamed(terms: &Terms, contract: ContractId) -> Result<Self, Error> {
        let (rules, clock) = (&terms.rules, terms.clock());
        check_two_party(rules)?;
        let (deal, site) = (rules.deal(), rules.sites().get(contract).ok_or(Rejection::NoSuchAction)?);
        if rules.is_soft(contract) {
            return Err(Error::BadConfig(
                "an EVM chain's deadlines are not soft, and the terms say that they are",
            ));
        }
        let account = |party: usize| address(terms.account(site.chain, party), &deal.parties[party]);
        let stake = |level| rules.demand(contract, Action::Lock { level }, &Signers::none()).ok();
        Ok(Self {
            deal: B256::ZERO,
            side: u8::from(contract == 1) + if deal.soft_chains().is_empty() { 0 } else { AGAINST_BITCOIN },
            sender: account(contract)?,
            receiver: account(1 - contract)?,
            token: token(deal, &deal.assets[site.asset])?,
            start_ms: clock.start_ms,
            step_ms: clock.delta_ms,
            amounts: (0..).map_while(stake).map(|demand| demand.amount.units()).collect(),
            hashlocks: terms.hashlocks.iter().map(B256::from).collect(),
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

    /// Reads packed terms from the start of `bytes`, which may go on past them.
    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let deal = take(&mut bytes)?.into();
        let sender = take(&mut bytes)?.into();
        let start_ms = u64::from_be_bytes(take(&mut bytes)?);
        let [side, top] = take(&mut bytes)?;
        let receiver = take(&mut bytes)?.into();
        let step_ms = u64::from_be_bytes(take(&mut bytes)?);
        let token = take(&mut bytes)?.into();
        let mut amounts = Vec::new();
        let mut hashlocks = Vec::new();
        for level in 0..=top {
            amounts.push(u128::from_be_bytes(take(&mut bytes)?));
            if level < top.max(1) {
                hashlocks.push(take(&mut bytes)?.into());
            }
        }
        Some(Self { deal, side, sender, receiver, token, start_ms, step_ms, amounts, hashlocks })
    }

    /// What the contract files this leg under.
    pub fn id(&self) -> B256 {
        keccak256(self.encode())
    }

    /// The contract that takes it.
    pub(crate) fn code(&self) -> Code {
        if self.side < AGAINST_BITCOIN { Code::Swap } else { Code::BitcoinSwap }
    }

    /// The steps into a round by which its level must be locked here, and its secret presented.
    fn round_steps(&self) -> [u64; 2] {
        // A round is: lock on side 0, lock on side 1, secret on side 1, secret on side 0. Each takes one step, or
        // two if it is on Bitcoin.
        match self.side {
            0 => [1, 4],
            1 => [2, 3],
            2 => [1, 6],
            _ => [3, 4],
        }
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

    /// Who has an interest in presenting the secret of `level` here.
    pub(crate) fn claimant(&self, level: u8) -> Address {
        self.owner(level ^ 1)
    }

    /// Who made the secret of `round`. It presents it on side 1, and the other party relays it to side 0.
    pub(crate) fn leader(&self, round: u8) -> Address {
        self.owner(round ^ (self.side % 2))
    }

    /// The move that the leg waits for when the contract counts `moves`. `None` if it holds nothing.
    pub(crate) fn turn(&self, moves: usize) -> Option<Turn> {
        let total = self.moves_before(Action::Reveal { key: 0 })? + 1;
        let left = total.checked_sub(moves).filter(|left| (1..total).contains(left))?;
        let level = (left - 1) / 2;
        let awaits_secret = left % 2 == 1;
        let steps_before = 2 * self.moves_before(Action::Lock { level })? as u64;
        let step = steps_before + self.round_steps()[usize::from(awaits_secret)];
        let due_ms = self.start_ms.saturating_add(self.step_ms.saturating_mul(step));
        Some(Turn { level: level.try_into().ok()?, awaits_secret, due_ms })
    }

    /// Whether `moves` include a lock by `account`, which nobody else can have made.
    pub(crate) fn is_locked_by(&self, account: Address, moves: usize) -> bool {
        let is_made =
            |level: u8| self.moves_before(Action::Lock { level: level.into() }) < Some(moves % SETTLED);
        (0..=u8::MAX).take(self.amounts.len()).any(|level| self.owner(level) == account && is_made(level))
    }

    /// The last deadline on either side.
    pub(crate) fn end_ms(&self) -> u64 {
        let top = self.amounts.len().saturating_sub(1) as u64;
        let soft_steps = if self.code() == Code::Swap { 0 } else { 2 };
        self.start_ms.saturating_add(self.step_ms.saturating_mul((4 * top + 2).max(4) + soft_steps))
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
