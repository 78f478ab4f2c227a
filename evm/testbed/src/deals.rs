//! Deals bound to EVM accounts, for tests.

use std::sync::Arc;

use alloy_primitives::{Address, B256, keccak256};
use anyhow::Result;
use earnest_core::{
    Agreement, Amount, Asset, Chain, ChainBinding, Deal, Decimal, Kind, Rules, Terms, Transfer, TwoParty,
    sha256,
};

/// The secret of a round.
pub fn secret(round: u8) -> B256 {
    keccak256([round])
}

/// A hedged swap between Alice and Bob, with premiums of a hundredth of a coin. Zero is the native coin.
pub fn swap(tokens: [Address; 2], amounts: [Amount; 2]) -> Deal {
    let chain = |name: &str| Chain {
        name: name.into(),
        coin: "ETH".into(),
        decimals: 18,
        coins_per_premium_unit: Decimal::new(1, 0),
    };
    let assets = [0, 1].map(|chain| {
        let (symbol, id) =
            if tokens[chain].is_zero() { ("ETH", Vec::new()) } else { ("APR", tokens[chain].to_vec()) };
        Asset { chain, symbol: symbol.into(), decimals: 18, id }
    });
    let premium = Decimal::new(1, 2);
    let transfers = [0, 1].map(|from| Transfer {
        from,
        to: 1 - from,
        asset: from,
        amount: amounts[from],
        premium,
        round: 0,
    });
    Deal {
        hedged: true,
        delta_ms: 60_000,
        parties: vec!["alice".into(), "bob".into()],
        chains: vec![chain("apricot"), chain("banana")],
        assets: assets.into(),
        kind: Kind::TwoParty(TwoParty { transfers, rounds: 1, rate: None }),
    }
}

/// Binds a deal to `accounts`, the same on every chain, and to the hashlocks of [`secret`].
pub fn agree(deal: Deal, identities: &[Vec<u8>], accounts: &[Address], start_ms: u64) -> Result<Agreement> {
    // Any encoding serves to name the deal.
    let encoded = format!("{deal:?} {start_ms}").into_bytes();
    let rules = Arc::new(Rules::new(deal)?);
    let accounts: Vec<_> = accounts.iter().map(|account| account.to_vec()).collect();
    let terms = Terms {
        keys: accounts.iter().map(|account| sha256(account)).collect(),
        chains: identities
            .iter()
            .map(|id| ChainBinding { id: id.clone(), accounts: accounts.clone() })
            .collect(),
        hashlocks: (0..).zip(rules.key_owners()).map(|(round, _)| sha256(secret(round).as_slice())).collect(),
        start_ms,
        nonce: [0; 32],
        rules,
    };
    Ok(Agreement::new(terms, encoded)?)
}
