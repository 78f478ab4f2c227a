//! A part's terms in words: written for a deal, and read back from a transaction.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use earnest_core::{Action, Agreement, Call, Clock, ContractId, DealId, Party, Proof, Rejection};

use crate::Error;
use crate::assets::Token;
use crate::part::calls::{self, Step};
use crate::part::gas::Shape;
use crate::part::layout::{Form, Layout};
use crate::part::paths::{Tree, premium_paths};
use crate::send::gas::Prices;

const FIXED_WORDS: usize = 4;
const IS_ITEM: usize = 160;

/// One contract's part of a deal.
#[derive(Clone, Debug)]
pub struct Part {
    pub(crate) layout: Layout,
    pub(crate) id: B256,
    /// The last deadline.
    pub(crate) end_ms: u64,
    terms: Bytes,
    premiums: Tree,
}

fn word_of(address: Address) -> U256 {
    address.into_word().into()
}

impl Part {
    /// The part of one of a deal's contracts.
    pub fn of(agreement: &Agreement, contract: ContractId) -> Result<Self, Error> {
        let (rules, clock, layout) = (&agreement.rules, agreement.clock(), Layout::of(agreement, contract)?);
        let mut premiums = Vec::new();
        for (key, signers) in premium_paths(rules)? {
            for &(transfer, _) in &layout.transfers {
                let action = Action::RedemptionPremium { transfer, key };
                if let Ok(demand) = rules.demand(contract, action, &signers) {
                    premiums.push(calls::encode(
                        &layout.transfers,
                        &Call { action, amount: demand.amount, signers: signers.clone() },
                    )?);
                }
            }
        }
        let premiums = Tree::over(premiums.into_iter());

        let counts = [
            layout.form as usize,
            layout.signers.len(),
            layout.keys,
            layout.members.len(),
            layout.rows.len(),
        ];
        let counts = counts.iter().rev().fold(0_u64, |packed, &count| packed << 8 | count as u64);
        let steps = layout.steps.iter().rev().fold(0_u64, |packed, &step| packed << 16 | u64::from(step));
        let header =
            U256::from_limbs([counts | (contract as u64) << 48, steps, clock.delta_ms, clock.start_ms]);
        let owners = calls::nibbles(rules.key_owners().iter().copied())?;
        let mut asset: U256 = word_of(layout.token.address()) | U256::from(owners) << 192_usize;
        let item = if let Token::Item(_, id) = layout.token { Some(id) } else { None };
        asset.set_bit(IS_ITEM, item.is_some());

        let words = [U256::from_be_bytes(agreement.id().0), header, asset, premiums.root().into()]
            .into_iter()
            .chain(layout.signers.iter().copied().map(word_of))
            .chain(agreement.hashlocks.iter().copied().map(U256::from_be_bytes))
            .chain(layout.members.iter().copied().map(word_of))
            .chain(layout.rows.iter().flatten().copied())
            .chain(item);
        let terms: Bytes = words.flat_map(|word| word.to_be_bytes::<32>()).collect();
        Ok(Self { id: keccak256(&terms), end_ms: clock.end_of(rules.last_step()), terms, layout, premiums })
    }

    /// A call, ready to be sent. One that no message can express is rejected here, as the contract would reject it.
    pub fn step(&self, call: &Call, proof: &Proof) -> Result<Step, Rejection> {
        let word = calls::encode(&self.layout.transfers, call)?;
        let path = self.premiums.path(word);
        let proof = [proof.secret.clone(), proof.signatures.concat(), path.concat()].concat();
        let brings_coins = match call.action.funds() {
            Some(earnest_core::Funds::Asset) => self.layout.token == Token::Coin,
            funds => funds.is_some(),
        };
        let is_native_transfer =
            brings_coins && matches!(call.action, Action::Transfer { .. }) && !self.layout.form.is_auction();
        let row = self.layout.rows.get(usize::from(word.byte(1))).filter(|_| is_native_transfer);
        let premium = row.map_or(U256::ZERO, |[_, amounts]| U256::from(amounts.wrapping_to::<u128>()));
        Ok(Step { terms: self.terms.clone(), word, proof: proof.into(), brings_coins, premium })
    }

    /// The gas of a party's calls to this part, on Ethereum.
    pub fn work(&self, agreement: &Agreement, contract: ContractId, party: Party) -> earnest_link::Work {
        Shape::of(&self.layout).work(&agreement.rules, contract, party, Prices::default())
    }
}

/// What terms say, to one who does not have the deal.
pub(crate) struct Outline {
    pub(crate) terms: Bytes,
    pub(crate) deal: DealId,
    pub(crate) shape: Shape,
    pub(crate) clock: Clock,
    /// Each party's signing address.
    pub(crate) signers: Vec<Address>,
    /// For each key, its hashlock and its party.
    pub(crate) hashlocks: Vec<[u8; 32]>,
    pub(crate) owners: Vec<Party>,
    pub(crate) members: Vec<Address>,
    rows: Vec<[U256; 2]>,
    /// As in a [`Layout`].
    steps: [u16; 4],
}

impl Outline {
    /// Finds the terms that have this hash. Their length comes before them, however deep in another call they are.
    pub(crate) fn find(id: B256, calldata: &[u8]) -> Option<Self> {
        let at = |start: usize| {
            let (length, rest) = calldata.get(start..)?.split_first_chunk::<32>()?;
            let length = usize::from(u16::try_from(U256::from_be_bytes(*length)).ok()?);
            let is_likely = length % 32 == 0 && (FIXED_WORDS * 32..=calls::MAX_TERMS_BYTES).contains(&length);
            Self::read(rest.get(..length).filter(|terms| is_likely && keccak256(terms) == id)?)
        };
        (0..calldata.len()).find_map(at)
    }

    fn read(terms: &[u8]) -> Option<Self> {
        let words: Vec<U256> = terms.chunks(32).map(U256::from_be_slice).collect();
        let [deal, header, asset, .., item] = words[..] else { return None };
        let address = |word: &U256| Address::from_word((*word).into());
        let [form, parties, keys, members, rows] =
            [0, 1, 2, 3, 4].map(|place| usize::from(header.byte(place)));
        let [_, steps, delta_ms, start_ms] = header.into_limbs();
        let mut rest = words.get(FIXED_WORDS..)?;
        let (signers, hashlocks) = (rest.split_off(..parties)?, rest.split_off(..keys)?);
        let (accounts, cells) = (rest.split_off(..members)?, rest.split_off(..2 * rows)?);
        let token =
            if asset.bit(IS_ITEM) { Token::Item(address(&asset), item) } else { Token::at(address(&asset)) };
        let [parties, members, rows] = [parties, members, rows].map(|count| count as u64);
        Some(Self {
            terms: Bytes::copy_from_slice(terms),
            deal: DealId(deal.to_be_bytes()),
            shape: Shape { form: *Form::ALL.get(form)?, token, parties, keys: keys as u64, members, rows },
            clock: Clock { start_ms, delta_ms },
            signers: signers.iter().map(address).collect(),
            hashlocks: hashlocks.iter().map(U256::to_be_bytes).collect(),
            owners: (0..keys).map(|key| usize::from((asset >> (192 + 4 * key)).byte(0) & 15)).collect(),
            members: accounts.iter().map(address).collect(),
            rows: cells.as_chunks().0.to_vec(),
            steps: [0, 16, 32, 48].map(|shift| (steps >> shift) as u16),
        })
    }

    /// The last deadline.
    pub(crate) fn end_ms(&self) -> u64 {
        self.clock.end_of(self.steps[3].into())
    }

    /// The deadline of a hashkey or a vote, which has a step for each of its signatures.
    pub(crate) fn deadline_ms(&self, call: &Call) -> u64 {
        let from = self.steps[if call.action.voter().is_some() { 0 } else { 2 }];
        self.clock.end_of(u32::from(from) + call.signers.len() as u32).min(self.end_ms())
    }

    /// Each transfer's recipient, amount and premium. An auction has one, with no recipient.
    pub(crate) fn transfers(&self) -> impl Iterator<Item = (Option<&Address>, u128, u128)> {
        let (high, low) =
            (|word: &U256| (*word >> 128_usize).to::<u128>(), |word: &U256| word.wrapping_to::<u128>());
        self.rows.iter().map(move |[first, second]| match self.shape.form.is_auction() {
            true => (None, high(first).max(low(first)), low(second)),
            false => (self.members.get(usize::from(first.byte(1))), high(second), low(second)),
        })
    }
}
