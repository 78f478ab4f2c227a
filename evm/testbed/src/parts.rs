//! Multi-party deals and auctions bound to EVM accounts, for tests.

use std::sync::Arc;

use alloy_primitives::{Address, U256};
use anyhow::{Context, Result};
use earnest_core::{
    Action, Agreement, Amount, Call, ChainBinding, ContractId, Deal, Envelope, Party, Proof, Rules, Signers,
    Terms, secp, sha256,
};
use earnest_dealfile::{DealFile, Options, Source};
use ed25519_dalek::SigningKey;

use crate::deals::secret;

/// What stands for an asset on the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// The native coin.
    Coin,
    /// An ERC-20 token.
    Token(Address),
    /// An ERC-721 contract's token with this id.
    Ticket(Address, u64),
}

/// A party's agent key.
pub fn identity(party: Party) -> SigningKey {
    SigningKey::from_bytes(&sha256(&party.to_be_bytes()))
}

/// A bundled example.
pub fn example(name: &str, options: &Options) -> Result<DealFile> {
    Ok(DealFile::parse(&Source::example(name).context("no such example")?, options)?)
}

/// Puts something behind each of a deal's assets, by its place. No chain may carry two.
pub fn back(mut deal: Deal, backing: impl Fn(usize) -> Backing) -> Deal {
    for (place, asset) in deal.assets.iter_mut().enumerate() {
        let chain = &deal.chains[asset.chain];
        match backing(place) {
            Backing::Coin => (asset.symbol, asset.decimals) = (chain.coin.clone(), chain.decimals),
            Backing::Token(token) => asset.id = token.to_vec(),
            Backing::Ticket(token, id) => {
                asset.id = [&token[..], &U256::from(id).to_be_bytes::<32>()].concat()
            }
        }
    }
    deal
}

/// Binds a deal to the deals contract at `deals` and to `accounts`, on every chain. The first chain has the
/// identity `first_chain`. Keys are those of [`identity`], and hashlocks those of [`secret`].
pub fn agree(
    deal: Deal,
    first_chain: &[u8],
    deals: Address,
    accounts: &[Address],
    start_ms: u64,
) -> Result<Agreement> {
    // Any encoding serves to name the deal.
    let encoded = format!("{deal:?} {start_ms}").into_bytes();
    let (parties, rules) = (0..deal.parties.len(), Arc::new(Rules::new(deal)?));
    let others = (1..rules.deal().chains.len()).map(|chain| sha256(&chain.to_be_bytes()).to_vec());
    let ids: Vec<Vec<u8>> = [first_chain.to_vec()].into_iter().chain(others).collect();
    let accounts: Vec<_> = parties.clone().map(|party| accounts[party].to_vec()).collect();
    let signers = parties.clone().map(|party| secp::address(&identity(party)).to_vec()).collect();
    let chains = (ids.iter().map(|id| ChainBinding { id: id.clone(), accounts: accounts.clone() }))
        .chain([ChainBinding { id: secp::ANNEX.to_vec(), accounts: signers }])
        .chain(ids.iter().map(|id| ChainBinding { id: [id, &deals[..]].concat(), accounts: Vec::new() }));
    let terms = Terms {
        keys: parties.map(|party| identity(party).verifying_key().to_bytes()).collect(),
        chains: chains.collect(),
        hashlocks: (0..).zip(rules.key_owners()).map(|(key, _)| sha256(secret(key).as_slice())).collect(),
        start_ms,
        nonce: [0; 32],
        rules,
    };
    Ok(Agreement::new(terms, encoded)?)
}

/// The proof of a call, from one who has every key and secret. `bid` is what a commitment hides.
pub fn prove(agreement: &Agreement, call: &Call, bid: Amount) -> Proof {
    let mut proof = match call.action {
        Action::Reveal { key } => Proof { secret: secret(key as u8).to_vec(), signatures: Vec::new() },
        Action::Commit { bidder } => Envelope::new(&identity(bidder), agreement.id(), bidder).commit(bid),
        Action::Open { bidder } => Envelope::new(&identity(bidder), agreement.id(), bidder).open(bid),
        _ => Proof::default(),
    };
    call.signers.iter().for_each(|signer| agreement.countersign(&identity(signer), call.action, &mut proof));
    proof
}

/// A call with these signers and the amount that the rules ask, and its proof.
pub fn call(
    agreement: &Agreement,
    contract: ContractId,
    action: Action,
    signers: &[Party],
) -> Result<(Call, Proof)> {
    let signers: Signers = signers.iter().copied().collect();
    let call = Call { action, amount: agreement.rules.demand(contract, action, &signers)?.amount, signers };
    let proof = prove(agreement, &call, call.amount);
    Ok((call, proof))
}
