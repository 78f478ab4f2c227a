//! The coin and the tokens of one chain, and how to speak of them.

use alloy_primitives::{Address, U256};
use earnest_core::{Amount, Asset, Deal, limits};
use earnest_link::KnownAsset;

use crate::contract::{Erc20, Erc721, HedgedDeals, HedgedSwap};
use crate::rpc::node_errors;
use crate::{Error, Message, Rpc, Settings};

/// Every EVM chain counts its coin in wei.
const COIN_DECIMALS: u8 = 18;

/// What an asset is on the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Token {
    Coin,
    Fungible(Address),
    /// One token of an ERC-721 contract. Its amount is 1.
    Item(Address, U256),
}

impl Token {
    /// An asset's id is its contract's address, followed for an ERC-721 token by its number in 32 bytes.
    fn with_id(id: &[u8]) -> Option<Self> {
        let (address, number) = id.split_first_chunk::<20>()?;
        let address = Some(Address::from(address)).filter(|address| !address.is_zero())?;
        match number.len() {
            0 => Some(Self::Fungible(address)),
            32 => Some(Self::Item(address, U256::from_be_slice(number))),
            _ => None,
        }
    }

    fn id(self) -> Vec<u8> {
        match self {
            Self::Coin => Vec::new(),
            Self::Fungible(address) => address.to_vec(),
            Self::Item(address, number) => [&address[..], &number.to_be_bytes::<32>()].concat(),
        }
    }

    pub(crate) fn of(deal: &Deal, asset: &Asset) -> Result<Self, Error> {
        let is_native = deal.chains.get(asset.chain).is_some_and(|chain| chain.coin == asset.symbol);
        let token = if is_native { Some(Self::Coin) } else { Self::with_id(&asset.id) };
        token.ok_or_else(|| Error::NoAddress(asset.symbol.clone()))
    }

    pub(crate) fn known(asset: &KnownAsset) -> Self {
        Self::with_id(&asset.id).unwrap_or(Self::Coin)
    }

    /// The coin, or the ERC-20 token of this contract.
    pub(crate) fn at(address: Address) -> Self {
        if address.is_zero() { Self::Coin } else { Self::Fungible(address) }
    }

    /// Its contract, or zero for the coin.
    pub(crate) fn address(self) -> Address {
        match self {
            Self::Coin => Address::ZERO,
            Self::Fungible(address) | Self::Item(address, _) => address,
        }
    }

    pub(crate) async fn balance(self, rpc: &Rpc, owner: Address) -> Result<U256, Error> {
        match self {
            Self::Coin => rpc.balance(owner).await,
            Self::Fungible(token) => rpc.view(token, &Erc20::balanceOfCall { owner }).await,
            Self::Item(token, id) => match rpc.view(token, &Erc721::ownerOfCall { id }).await {
                // It has been burnt, or was never made.
                Err(Error::Refused { message, .. }) if node_errors::is_revert(&message) => Ok(U256::ZERO),
                found => Ok(U256::from(found? == owner)),
            },
        }
    }

    /// How much of it one of Earnest's contracts could not deliver to `owner`.
    pub(crate) async fn owed(self, rpc: &Rpc, contract: Address, owner: Address) -> Result<U256, Error> {
        match self {
            Self::Item(token, id) => {
                Ok(U256::from(rpc.view(contract, &HedgedDeals::item_owedCall { token, id }).await? == owner))
            }
            _ => rpc.view(contract, &HedgedSwap::owedCall { owner, token: self.address() }).await,
        }
    }

    /// The message that collects that.
    pub(crate) fn withdrawal(self, contract: Address, to: Address) -> Message {
        match self {
            Self::Item(token, id) => {
                Message::call(contract, &HedgedDeals::withdraw_itemCall { token, id, to })
            }
            _ => Message::call(contract, &HedgedSwap::withdrawCall { token: self.address(), to }),
        }
    }

    /// The command that does so.
    pub(crate) fn withdrawal_command(self, settings: &Settings, contract: Address) -> String {
        let which = match self {
            Self::Coin => String::new(),
            Self::Fungible(token) => format!(" --token {token}"),
            Self::Item(token, id) => format!(" --token {token} --id {id}"),
        };
        let (chain_id, keystore) = (settings.chain_id, settings.keystore.display());
        format!(
            "earnest evm withdraw --url URL --chain-id {chain_id} --keystore {keystore} --contract {contract}{which}"
        )
    }

    /// An amount as a person reads it, such as "1.5 ETH".
    pub(crate) fn describe(self, assets: &[KnownAsset], units: U256) -> String {
        match (assets.iter().find(|asset| Self::known(asset) == self), self) {
            (Some(asset), _) => format!("{} {}", amount(units).decimal(asset.decimals), asset.symbol),
            (None, Self::Item(token, id)) => format!("number {id} of the token {token}"),
            (None, _) => format!("{units} base units of the token {}", self.address()),
        }
    }
}

/// The coin, and then the tokens that the settings list, each with its symbol.
pub(crate) fn listed(settings: &Settings) -> impl Iterator<Item = (&String, Token)> {
    let fungible = settings.tokens.iter().map(|(symbol, &address)| (symbol, Token::Fungible(address)));
    let items = settings.nfts.iter().map(|(symbol, nft)| (symbol, Token::Item(nft.contract, nft.id.0)));
    [(&settings.coin, Token::Coin)].into_iter().chain(fungible).chain(items)
}

/// The same as the chain describes them.
pub(crate) async fn read(rpc: &Rpc, settings: &Settings) -> Result<Vec<KnownAsset>, Error> {
    let mut assets = Vec::new();
    for (symbol, token) in listed(settings).collect::<Vec<_>>() {
        let decimals = match token {
            Token::Coin => COIN_DECIMALS,
            Token::Fungible(address) => match rpc.view(address, &Erc20::decimalsCall {}).await {
                Ok(decimals) if decimals <= limits::DECIMALS => decimals,
                Err(error @ (Error::Unreachable(_) | Error::Unsteady)) => return Err(error),
                _ => return Err(Error::NoToken { symbol: symbol.clone(), address }),
            },
            Token::Item(address, _) if rpc.code(address).await?.is_empty() => {
                return Err(Error::BadConfig("an entry of `nfts` names an address that has no contract"));
            }
            Token::Item(..) => 0,
        };
        assets.push(KnownAsset { symbol: symbol.clone(), decimals, id: token.id() });
    }
    Ok(assets)
}

/// A balance past the largest amount is enough for any deal.
pub(crate) fn amount(units: U256) -> Amount {
    Amount::new(units.saturating_to()).unwrap_or(Amount::MAX)
}
