//! Deals and terms on the wire. The encoding of the terms fixes the deal id, so it can never change.

use std::sync::Arc;

use earnest_core::{Agreement, Asset, Chain, ChainBinding, Deal, Rules, Terms, sha256};
use prost::Message;

use crate::{
    WireError,
    deal::v1 as wire,
    fixed,
    kinds::{WireKind, decode_each, decode_kind, encode_kind, index, number},
};

/// The longest encoding of terms. The largest deal that a file can hold fits.
const MAX_TERMS_BYTES: usize = 500 << 10;

fn decimals(count: u32) -> Result<u8, WireError> {
    count.try_into().map_err(|_| WireError::Malformed("decimals"))
}

/// A deal of any kind as a message.
pub fn encode_deal(deal: &Deal) -> wire::AnyDeal {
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
    let (own_kind, kind) = match encode_kind(&deal.kind) {
        WireKind::InDeal(kind) => (Some(kind), None),
        WireKind::Beside(kind) => (None, Some(kind)),
    };
    let deal = wire::Deal {
        hedged: deal.hedged,
        delta_ms: deal.delta_ms,
        parties: deal.parties.clone(),
        chains: deal.chains.iter().map(chain).collect(),
        assets: deal.assets.iter().map(asset).collect(),
        kind: own_kind,
    };
    wire::AnyDeal { deal: Some(deal), kind }
}

/// The rules of a deal of any kind.
pub fn decode_deal(message: wire::AnyDeal) -> Result<Arc<Rules>, WireError> {
    let deal = message.deal.ok_or(WireError::Malformed("deal"))?;
    let kind = match (deal.kind, message.kind) {
        (Some(kind), None) => WireKind::InDeal(kind),
        (None, Some(kind)) => WireKind::Beside(kind),
        _ => return Err(WireError::Malformed("kind of deal")),
    };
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
        parties: decode_each(deal.parties, Ok)?,
        chains: decode_each(deal.chains, chain)?,
        assets: decode_each(deal.assets, asset)?,
        kind: decode_kind(&kind)?,
    };
    Ok(Arc::new(Rules::new(deal)?))
}

fn encode(terms: &Terms, hashlocks: &[[u8; 32]]) -> Vec<u8> {
    let binding =
        |chain: &ChainBinding| wire::ChainBinding { id: chain.id.clone(), accounts: chain.accounts.clone() };
    let wire::AnyDeal { deal, kind } = encode_deal(terms.rules.deal());
    let message = wire::Terms {
        deal,
        keys: terms.keys.iter().map(|key| key.to_vec()).collect(),
        chains: terms.chains.iter().map(binding).collect(),
        hashlocks: hashlocks.iter().map(|hashlock| hashlock.to_vec()).collect(),
        start_ms: terms.start_ms,
        nonce: terms.nonce.to_vec(),
    };
    let mut bytes = message.encode_to_vec();
    kind.inspect(|kind| kind.encode(&mut bytes));
    bytes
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
    let deal = match message.deal {
        Some(deal) if deal.kind.is_some() => wire::AnyDeal { deal: Some(deal), kind: None },
        _ => wire::AnyDeal::decode(bytes).map_err(|_| WireError::Malformed("terms"))?,
    };
    let hashes = |list: &[Vec<u8>], what| decode_each(list, |bytes| fixed(bytes, what));
    let agreement = seal_terms(Terms {
        keys: hashes(&message.keys, "party key")?,
        hashlocks: hashes(&message.hashlocks, "hashlock")?,
        nonce: fixed(&message.nonce, "nonce")?,
        start_ms: message.start_ms,
        chains: decode_each(message.chains, |chain| {
            Ok(ChainBinding { id: chain.id, accounts: chain.accounts })
        })?,
        rules: decode_deal(deal)?,
    })?;
    if agreement.encoded() == bytes {
        Ok(agreement)
    } else {
        Err(WireError::Malformed("terms: their encoding is not canonical"))
    }
}
