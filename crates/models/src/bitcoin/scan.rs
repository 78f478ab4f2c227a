//! `scantxoutset`.

use std::{
    collections::BTreeMap,
    str::FromStr,
    sync::{Arc, Mutex, PoisonError},
};

use bitcoin::{Address, Amount, ScriptBuf};
use miniscript::{Descriptor, DescriptorPublicKey, descriptor::checksum::desc_checksum};
use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{SECP, chain::Chain};
use crate::Refusal;

const MOST_DERIVED: usize = 256;

/// Each script that a descriptor gives, and its index.
type Scripts = Arc<FxHashMap<ScriptBuf, u32>>;

/// Deriving a thousand keys takes longer than a whole run, so runs that use the same wallets share the work.
static DERIVED: Mutex<BTreeMap<(String, u32, u32), Scripts>> = Mutex::new(BTreeMap::new());

#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Wanted {
    Plain(String),
    Ranged { desc: String, range: Option<Range> },
}

#[derive(Clone, Copy, Deserialize)]
#[serde(untagged)]
pub(super) enum Range {
    To(u32),
    Between(u32, u32),
}

fn invalid(error: impl ToString) -> Refusal {
    Refusal::new(-5, error.to_string())
}

fn argument<'a>(text: &'a str, function: &str) -> Option<&'a str> {
    text.split('#').next()?.strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')
}

fn derive(text: &str, first: u32, last: u32) -> Result<FxHashMap<ScriptBuf, u32>, Refusal> {
    if let Some(digits) = argument(text, "raw") {
        return Ok(FxHashMap::from_iter([(ScriptBuf::from_hex(digits).map_err(invalid)?, 0)]));
    }
    if let Some(address) = argument(text, "addr") {
        let address = Address::from_str(address).map_err(invalid)?.assume_checked();
        return Ok(FxHashMap::from_iter([(address.script_pubkey(), 0)]));
    }
    let descriptor = Descriptor::<DescriptorPublicKey>::from_str(text).map_err(invalid)?;
    let indices = if descriptor.has_wildcard() { first..=last } else { 0..=0 };
    let script =
        |index| Ok((descriptor.derived_descriptor(&SECP, index).map_err(invalid)?.script_pubkey(), index));
    indices.map(script).collect()
}

fn scripts(text: &str, first: u32, last: u32) -> Result<Scripts, Refusal> {
    if last < first || last - first >= 1_000_000 {
        return Err(Refusal::new(-8, "Range is too large"));
    }
    let (derived, key) =
        (|| DERIVED.lock().unwrap_or_else(PoisonError::into_inner), (text.into(), first, last));
    if let Some(scripts) = derived().get(&key) {
        return Ok(scripts.clone());
    }
    let scripts = Arc::new(derive(text, first, last)?);
    if scripts.len() > 1 {
        let mut derived = derived();
        if derived.len() >= MOST_DERIVED {
            derived.clear();
        }
        derived.insert(key, scripts.clone());
    }
    Ok(scripts)
}

/// What Core infers for one address of a wallet: its key, after the whole path to it.
fn infer_wpkh(text: &str, index: u32) -> Option<String> {
    let Descriptor::Wpkh(wpkh) = Descriptor::<DescriptorPublicKey>::from_str(text).ok()? else { return None };
    let key = wpkh.into_inner().at_derivation_index(index).ok()?;
    let path: String = key.full_derivation_path()?.into_iter().map(|step| format!("/{step:#}")).collect();
    Some(format!("wpkh([{}{path}]{})", key.master_fingerprint(), key.derive_public_key(&SECP).ok()?))
}

pub(super) fn scan(chain: &Chain, wanted: &[Wanted]) -> Result<Value, Refusal> {
    let mut sought = Vec::new();
    for wanted in wanted {
        let (text, (first, last)) = match wanted {
            Wanted::Plain(desc) | Wanted::Ranged { desc, range: None } => (desc, (0, 1000)),
            Wanted::Ranged { desc, range: Some(Range::To(last)) } => (desc, (0, *last)),
            Wanted::Ranged { desc, range: Some(Range::Between(first, last)) } => (desc, (*first, *last)),
        };
        sought.push((text, scripts(text, first, last)?));
    }
    let (mut unspents, mut total) = (Vec::new(), Amount::ZERO);
    for (outpoint, coin) in &chain.coins {
        let script = &coin.output.script_pubkey;
        let found = sought.iter().find_map(|(text, scripts)| Some((text, *scripts.get(script)?)));
        let Some((text, index)) = found else { continue };
        let inferred = infer_wpkh(text, index).unwrap_or_else(|| format!("raw({script:x})"));
        total += coin.output.value;
        unspents.push(json!({
            "txid": outpoint.txid,
            "vout": outpoint.vout,
            "scriptPubKey": script,
            "desc": format!("{inferred}#{}", desc_checksum(&inferred).map_err(invalid)?),
            "amount": coin.output.value.to_btc(),
            "coinbase": false,
            "height": coin.height,
            "blockhash": chain.at(coin.height).map(|block| block.hash),
            "confirmations": chain.tip.height - coin.height + 1,
        }));
    }
    Ok(json!({
        "success": true,
        "txouts": chain.coins.len(),
        "height": chain.tip.height,
        "bestblock": chain.tip.hash,
        "unspents": unspents,
        "total_amount": total.to_btc(),
    }))
}
