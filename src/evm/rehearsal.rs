//! `earnest run --evm FILE`: a deal read against EVM chains that run already.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use earnest_coordinator::Outside;
use earnest_core::fold_name;
use earnest_dealfile::{DealFile, KnownAsset, KnownChain, Options, Source};
use earnest_evm::{EvmChain, Settings};
use earnest_link::{Chain, ChainError};
use serde::Deserialize;
use serde_json::json;

use crate::{
    args::{DealArgs, deal_source},
    output::Failure,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tables {
    chain: BTreeMap<String, Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    /// Its keystore pays for settling what the parties leave.
    evm: Settings,
    /// Each party's keystore, under the same password.
    keystores: BTreeMap<String, PathBuf>,
}

fn find<'a, T>(table: &'a BTreeMap<String, T>, name: &str) -> Option<&'a T> {
    table.iter().find(|(key, _)| fold_name(key) == fold_name(name)).map(|(_, value)| value)
}

/// A chain that the rehearsal will start, as its node will describe it.
fn foreseen(file: &DealFile, index: usize) -> KnownChain {
    let (deal, chain) = (file.rules.deal(), &file.rules.deal().chains[index]);
    let tokens = deal.assets.iter().filter(|asset| asset.chain == index && asset.symbol != chain.coin);
    let assets = [(&chain.coin, chain.decimals)]
        .into_iter()
        .chain(tokens.map(|asset| (&asset.symbol, asset.decimals)));
    KnownChain {
        name: chain.name.clone(),
        block_interval_ms: file.block_intervals_ms[index],
        least_delta_ms: deal.delta_ms,
        assets: assets
            .map(|(symbol, decimals)| KnownAsset { symbol: symbol.clone(), decimals, id: Vec::new() })
            .collect(),
    }
}

/// Reads the deal, and connects to those of its chains that the file at `path` names.
pub(crate) async fn load_deal(args: &DealArgs, path: &Path) -> Result<(DealFile, Vec<Outside>), Failure> {
    let (draft, tables) = (args.load()?, Source::read(path)?.deserialize::<Tables>()?.chain);
    earnest_evm::check_supported(&draft.rules)?;
    // The agents run in another folder.
    let whole_path = std::path::absolute(path).map_err(Failure::input)?;
    let (deal, folder) = (draft.rules.deal(), whole_path.parent().unwrap_or(&whole_path));

    let (mut network, mut outside) = (Vec::new(), Vec::new());
    for (index, name) in deal.chains.iter().map(|chain| &chain.name).enumerate() {
        let Some(table) = find(&tables, name) else {
            network.push(foreseen(&draft, index));
            continue;
        };
        let table_of = |party: &String| {
            let lacking =
                || Failure::input(format!("{} gives {party} no keystore on {name}", path.display()));
            let keystore = find(&table.keystores, party).ok_or_else(lacking)?.clone();
            Ok(json!({ "evm": table.evm.clone().with_keystore(keystore).anchored(folder) }))
        };
        let tables = deal.parties.iter().map(table_of).collect::<Result<_, Failure>>()?;
        let observer = Arc::new(EvmChain::with_settings(name, table.evm.clone().anchored(folder))?);
        let info = observer.connect().await.map_err(|error| match error {
            ChainError::Unreachable(_) => Failure::unfinished(format!("chain {name}: {error}")),
            _ => Failure::input(format!("chain {name}: {error}")),
        })?;
        network.push(info.known);
        outside.push(Outside { name: name.clone(), observer, tables });
    }
    if outside.len() != tables.len() {
        return Err(Failure::input(format!("{} names a chain that the deal does not have", path.display())));
    }
    let options = Options { network: Some(network), ..args.overrides.options() };
    Ok((DealFile::parse(&deal_source(&args.deal)?, &options)?, outside))
}
