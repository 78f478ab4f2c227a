//! Hand-made terms and transactions.

use std::sync::Arc;

use earnest_core::{Action, Agreement, Amount, Call, ChainBinding, Proof, Rules, Signers, Terms, sha256};
use earnest_dealfile::{DealFile, Options, Source};
use earnest_proto::{
    ContractAddress, encode_call,
    ledger::v1::{self as wire, transaction_body::Kind},
};
use ed25519_dalek::SigningKey;

use crate::world::{APRICOT, BANANA, World};

/// The secret of key 0. That of key `k` is `k` more in each byte.
pub(crate) const SECRET: [u8; 32] = [42; 32];

pub(crate) fn key(party: u8) -> SigningKey {
    SigningKey::from_bytes(&[party + 1; 32])
}

pub(crate) fn account(party: u8) -> Vec<u8> {
    key(party).verifying_key().to_bytes().to_vec()
}

pub(crate) fn rules(text: &str, delta_ms: u64) -> Arc<Rules> {
    let options = Options { delta_ms: Some(delta_ms), assume_prices: true, ..Options::default() };
    DealFile::parse(&Source::new("deal.toml", text.as_bytes()).unwrap(), &options).unwrap().rules
}

/// Terms among the keys of [`key`] that start now, on apricot and banana.
pub(crate) async fn terms(world: &World, rules: Arc<Rules>, nonce: u8) -> Terms {
    let (apricot, banana) = (world.head(APRICOT).await, world.head(BANANA).await);
    let binding = |name: &str| ChainBinding {
        id: if name == "apricot" { &apricot } else { &banana }.chain_id.clone(),
        accounts: Vec::new(),
    };
    Terms {
        keys: (0..rules.deal().parties.len())
            .map(|party| key(party as u8).verifying_key().to_bytes())
            .collect(),
        chains: rules.deal().chains.iter().map(|chain| binding(&chain.name)).collect(),
        hashlocks: (0..rules.key_owners().len())
            .map(|key| sha256(&SECRET.map(|byte| byte + key as u8)))
            .collect(),
        start_ms: apricot.head.as_ref().unwrap().time_ms,
        nonce: [nonce; 32],
        rules,
    }
}

pub(crate) fn call(action: Action, whole: u64) -> Call {
    Call { action, amount: Amount::from(whole * 1_000_000), signers: Signers::none() }
}

pub(crate) fn invoke(agreement: &Agreement, contract: usize, call: &Call, proof: &Proof) -> Kind {
    let address = ContractAddress::of(agreement, contract).to_bytes().to_vec();
    Kind::Invoke(wire::Invocation {
        address,
        terms: agreement.encoded().to_vec(),
        call: Some(encode_call(call, proof)),
    })
}

pub(crate) fn payment(to: u8, asset: &str, whole: u64) -> wire::Payment {
    wire::Payment { to: account(to), asset: asset.into(), amount: (whole * 1_000_000).to_string() }
}

pub(crate) fn body(chain_id: &[u8], sender: u8, nonce: u64, kind: Kind) -> wire::TransactionBody {
    wire::TransactionBody {
        chain_id: chain_id.to_vec(),
        sender: account(sender),
        expires_ms: u64::MAX,
        nonce,
        kind: Some(kind),
    }
}
