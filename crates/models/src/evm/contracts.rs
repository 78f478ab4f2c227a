//! The committed contracts and test tokens, and the gifts with which the harness sets a chain up.
//!
//! Each gift is mined at once in a block of its own, and no reorg takes it back.

use alloy_primitives::{Address, Bytes, U256, hex};
use alloy_sol_types::{SolCall, SolValue, sol};

use super::World;

/// It makes the gifts.
pub(super) const FAUCET: Address = Address::repeat_byte(0xfa);

sol! {
    function mint(address owner, uint256 amount);
    function set_quirks(uint256 quirks);
    function balanceOf(address owner) returns (uint256);
    function ownerOf(uint256 id) returns (address);
}

/// One of Earnest's contracts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contract {
    /// `HedgedSwap.vy`.
    Swap,
    /// `HedgedDeals.vy`.
    Deals,
    /// `HedgedBitcoinSwap.vy`.
    BitcoinSwap,
}

/// A kind of token. A counterfeit is a second token with the first one's symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    /// A well-behaved ERC-20 token.
    Plain,
    /// It keeps a hundredth of each transfer. It has no symbol, and six decimals.
    FeeOnTransfer,
    /// It returns nothing, and approves only from zero. It has no symbol, and six decimals.
    LikeTether,
    /// An ERC-721 token. What is minted is an id.
    Item,
}

macro_rules! code {
    ($name:literal) => {
        hex::decode(include_str!(concat!("../../contracts/", $name, ".deploy.hex")).trim())
            .unwrap_or_default()
    };
}

impl World {
    /// # Panics
    /// If the gift fails, which is a mistake in the harness.
    fn give(&mut self, to: Option<Address>, wei: u128, input: Vec<u8>) -> Address {
        let mined = self.mine_gift(to, U256::from(wei), input.into()).filter(|mined| mined.succeeded);
        assert!(mined.is_some(), "a gift to {to:?} failed");
        mined.and_then(|mined| mined.created).unwrap_or_default()
    }

    /// Runs any creation code.
    pub fn create(&mut self, code: Vec<u8>) -> Address {
        self.give(None, 0, code)
    }

    /// Deploys one of Earnest's contracts.
    pub fn deploy(&mut self, contract: Contract) -> Address {
        self.create(match contract {
            Contract::Swap => code!("HedgedSwap"),
            Contract::Deals => code!("HedgedDeals"),
            Contract::BitcoinSwap => code!("HedgedBitcoinSwap"),
        })
    }

    /// Deploys a token. A symbol has at most five bytes.
    pub fn token(&mut self, kind: Token, symbol: &str, decimals: u8) -> Address {
        let quirks = match kind {
            Token::Plain => {
                return self
                    .create([code!("Token"), (symbol, U256::from(decimals)).abi_encode_params()].concat());
            }
            Token::Item => return self.create(code!("Ticket")),
            Token::FeeOnTransfer => 0b10,
            Token::LikeTether => 0b10_0001,
        };
        let token = self.create(code!("OddToken"));
        self.give(Some(token), 0, set_quirksCall { quirks: U256::from(quirks) }.abi_encode());
        token
    }

    /// Gives an account coin.
    pub fn fund(&mut self, owner: Address, wei: u128) {
        self.give(Some(owner), wei, Vec::new());
    }

    /// Gives an account an amount of a token, or an item.
    pub fn mint(&mut self, token: Address, owner: Address, amount: u128) {
        self.give(Some(token), 0, mintCall { owner, amount: U256::from(amount) }.abi_encode());
    }

    fn ask<C: SolCall>(&self, contract: Address, call: &C) -> Option<C::Return> {
        C::abi_decode_returns(&self.call(FAUCET, contract, Bytes::from(call.abi_encode())).ok()?).ok()
    }

    /// What an account holds of a token, or with `None` of the coin.
    pub fn balance(&self, owner: Address, token: Option<Address>) -> u128 {
        let held = match token {
            None => self.state().balance(owner),
            Some(token) => self.ask(token, &balanceOfCall { owner }).unwrap_or_default(),
        };
        held.saturating_to()
    }

    /// Who holds an item.
    pub fn owner_of(&self, token: Address, id: u128) -> Option<Address> {
        self.ask(token, &ownerOfCall { id: U256::from(id) })
    }
}
