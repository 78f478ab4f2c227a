//! Deals and terms on the wire. The encoding of the terms fixes the deal id, so it can never change.

use std::{str::FromStr, sync::Arc};

use earnest_core::{
    Agreement, Asset, Auction, Chain, ChainBinding, Deal, Digraph, Kind, Rules, Scheme, Terms, Transfer,
    TwoParty, sha256,
};
use prost::Message;

use crate::{WireError, deal::v1 as wire, fixed};

/// The longest encoding of terms. The largest deal that a file can hold fits.
const MAX_TERMS_BYTES: usize = 500 << 10;

fn index(place: usize) -> u32 {
    u32::try_from(place).unwrap_or(u32::MAX)
}

fn number<T: FromStr>(text: &str) -> Result<T, WireError> {
    text.parse().map_err(|_| WireError::Malformed("number"))
}

fn decimals(count: u32) -> Result<u8, WireError> {
    count.try_into().map_err(|_| WireError::Malformed("decimals"))
}

fn encode_transfers(transfers: &[Transfer]) -> Vec<wire::Transfer> {
    let encode = |transfer: &Transfer| wire::Transfer {
        from: index(transfer.from),
        to: index(transfer.to),
        asset: index(transfer.asset),
        amount: transfer.amount.to_string(),
        premium: transfer.premium.to_string(),
        round: transfer.round,
    };
    transfers.iter().map(encode).collect()
}

fn decode_transfers(transfers: &[wire::Transfer]) -> Result<Vec<Transfer>, WireError> {
    let decode = |transfer: &wire::Transfer| {
        Ok(Transfer {
            from: transfer.from as usize,
            to: transfer.to as usize,
            asset: transfer.asset as usize,
            amount: number(&transfer.amount)?,
            premium: number(&transfer.premium)?,
            round: transfer.round,
        })
    };
    transfers.iter().map(decode).collect()
}

fn encode_kind(kind: &Kind) -> Option<wire::deal::Kind> {
    Some(match kind {
        Kind::TwoParty(swap) => wire::deal::Kind::TwoParty(wire::TwoParty {
            transfers: encode_transfers(&swap.transfers),
            rounds: index(swap.rounds),
            rate: swap.rate.map(|rate| rate.to_string()).unwrap_or_default(),
        }),
        Kind::Digraph(digraph) => wire::deal::Kind::Digraph(wire::Digraph {
            transfers: encode_transfers(&digraph.transfers),
            brokered: digraph.brokered,
            scheme: if digraph.scheme == Scheme::Paths { wire::Scheme::Paths } else { wire::Scheme::Tree }
                .into(),
            leaders: digraph.leaders.iter().copied().map(index).collect(),
        }),
        Kind::Auction(auction) => wire::deal::Kind::Auction(wire::Auction {
            lot_asset: index(auction.lot_asset),
            lot_amount: auction.lot_amount.to_string(),
            payment_asset: index(auction.payment_asset),
            reserve: auction.reserve.to_string(),
            premium: auction.premium.to_string(),
        }),
        _ => return None,
    })
}

fn decode_kind(kind: &wire::deal::Kind) -> Result<Kind, WireError> {
    Ok(match kind {
        wire::deal::Kind::TwoParty(swap) => Kind::TwoParty(TwoParty {
            transfers: decode_transfers(&swap.transfers)?
                .try_into()
                .map_err(|_| WireError::Malformed("swap"))?,
            rounds: swap.rounds as usize,
            rate: if swap.rate.is_empty() { None } else { Some(number(&swap.rate)?) },
        }),
        wire::deal::Kind::Digraph(digraph) => Kind::Digraph(Digraph {
            transfers: decode_transfers(&digraph.transfers)?,
            brokered: digraph.brokered,
            scheme: match digraph.scheme() {
                wire::Scheme::Paths => Scheme::Paths,
                wire::Scheme::Tree => Scheme::Tree,
                wire::Scheme::Unspecified => return Err(WireError::Malformed("scheme")),
            },
            leaders: digraph.leaders.iter().map(|&leader| leader as usize).collect(),
        }),
        wire::deal::Kind::Auction(auction) => Kind::Auction(Auction {
            lot_asset: auction.lot_asset as usize,
            lot_amount: number(&auction.lot_amount)?,
            payment_asset: auction.payment_asset as usize,
            reserve: number(&auction.reserve)?,
            premium: number(&auction.premium)?,
        }),
    })
}

/// A deal as a message.
pub fn encode_deal(deal: &Deal) -> wire::Deal {
    let chain = |chain: &Chain| wire::Chain {
        name: chain.name.clone(),
        coin: chain.coin.clone(),
        decimals: chain.decimals.into(),
        coins_per_premium_unit: chain.coins_per_premium_unit.to_string(),
    };
    let asset = |asset: &Asset| wire::Asset {
        chain: index(asset.chain),
        symbol: asset.symbol.clone(),
        decimals: asset.decimals.into(),
        id: asset.id.clone(),
    };
    wire::Deal {
        hedged: deal.hedged,
        delta_ms: deal.delta_ms,
        parties: deal.parties.clone(),
        chains: deal.chains.iter().map(chain).collect(),
        assets: deal.assets.iter().map(asset).collect(),
        kind: encode_kind(&deal.kind),
    }
}

/// The rules of the deal in a message.
pub fn decode_deal(deal: wire::Deal) -> Result<Arc<Rules>, WireError> {
    let chain = |chain: wire::Chain| {
        let (decimals, coins_per_premium_unit) =
            (decimals(chain.decimals)?, number(&chain.coins_per_premium_unit)?);
        Ok(Chain { name: chain.name, coin: chain.coin, decimals, coins_per_premium_unit })
    };
    let asset = |asset: wire::Asset| {
        Ok(Asset {
            chain: asset.chain as usize,
            symbol: asset.symbol,
            decimals: decimals(asset.decimals)?,
            id: asset.id,
        })
    };
    let deal = Deal {
        hedged: deal.hedged,
        delta_ms: deal.delta_ms,
        parties: deal.parties,
        chains: deal.chains.into_iter().map(chain).collect::<Result<_, WireError>>()?,
        assets: deal.assets.into_iter().map(asset).collect::<Result<_, WireError>>()?,
        kind: decode_kind(deal.kind.as_ref().ok_or(WireError::Malformed("kind of deal"))?)?,
    };
    Ok(Arc::new(Rules::new(deal)?))
}

fn encode(terms: &Terms, hashlocks: &[[u8; 32]]) -> Vec<u8> {
    let binding =
        |chain: &ChainBinding| wire::ChainBinding { id: chain.id.clone(), accounts: chain.accounts.clone() };
    let message = wire::Terms {
        deal: Some(encode_deal(terms.rules.deal())),
        keys: terms.keys.iter().map(|key| key.to_vec()).collect(),
        chains: terms.chains.iter().map(binding).collect(),
        hashlocks: hashlocks.iter().map(|hashlock| hashlock.to_vec()).collect(),
        start_ms: terms.start_ms,
        nonce: terms.nonce.to_vec(),
    };
    message.encode_to_vec()
}

/// The hash of the terms without their hashlocks. Parties derive their secrets from it.
pub fn draft_hash(terms: &Terms) -> [u8; 32] {
    sha256(&encode(terms, &[]))
}

/// Encodes complete terms, which gives the deal its id.
pub fn seal_terms(terms: Terms) -> Result<Agreement, WireError> {
    let encoded = encode(&terms, &terms.hashlocks);
    if encoded.len() > MAX_TERMS_BYTES {
        return Err(WireError::Malformed("terms: they are longer than 500 KiB"));
    }
    Ok(Agreement::new(terms, encoded)?)
}

/// Reads terms. Only the encoding that [`seal_terms`] gives is taken, so that nobody signs a field that
/// this version cannot show.
pub fn open_terms(bytes: &[u8]) -> Result<Agreement, WireError> {
    let message = Some(bytes)
        .filter(|bytes| bytes.len() <= MAX_TERMS_BYTES)
        .and_then(|bytes| wire::Terms::decode(bytes).ok());
    let message = message.ok_or(WireError::Malformed("terms"))?;
    let hashes =
        |list: &[Vec<u8>], what| list.iter().map(|bytes| fixed(bytes, what)).collect::<Result<Vec<_>, _>>();
    let agreement = seal_terms(Terms {
        keys: hashes(&message.keys, "party key")?,
        hashlocks: hashes(&message.hashlocks, "hashlock")?,
        nonce: fixed(&message.nonce, "nonce")?,
        start_ms: message.start_ms,
        chains: message
            .chains
            .into_iter()
            .map(|chain| ChainBinding { id: chain.id, accounts: chain.accounts })
            .collect(),
        rules: decode_deal(message.deal.ok_or(WireError::Malformed("deal"))?)?,
    })?;
    if agreement.encoded() == bytes {
        Ok(agreement)
    } else {
        Err(WireError::Malformed("terms: their encoding is not canonical"))
    }
}
