//! `earnest run --evm FILE` and `--bitcoin FILE`: a deal read against chains that run already.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use earnest_bitcoin::BitcoinChain;
use earnest_coordinator::Outside;
use earnest_core::{Set, fold_name};
use earnest_dealfile::{DealFile, KnownAsset, KnownChain, Options, Source};
use earnest_evm::EvmChain;
use earnest_link::{Chain, ChainError};
use earnest_service::resolve_path;
use serde::Deserialize;
use serde_json::{Value, json};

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
    evm: Option<earnest_evm::Settings>,
    /// Each party's keystore, under the same password.
    #[serde(default)]
    keystores: BTreeMap<String, PathBuf>,
    /// It needs no wallet of its own.
    bitcoin: Option<earnest_bitcoin::Settings>,
    /// Each party's wallet, under the same password.
    #[serde(default)]
    wallets: BTreeMap<String, PathBuf>,
    /// Where relative paths start.
    #[serde(skip)]
    folder: PathBuf,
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
        advised_delta_ms: None,
        assets: assets
            .map(|(symbol, decimals)| KnownAsset { symbol: symbol.clone(), decimals, id: Vec::new() })
            .collect(),
    }
}

impl Table {
    /// The client that watches the chain, and each party's table for it.
    fn open(&self, name: &str, parties: &[String]) -> Result<(Arc<dyn Chain>, Vec<Value>), Failure> {
        let files = |what: &str, files: &BTreeMap<String, PathBuf>| {
            let lacking = |party| Failure::input(format!("{party} is given no {what} on {name}"));
            let file = |party: &String| find(files, party).map(|file| resolve_path(&self.folder, file));
            parties
                .iter()
                .map(|party| file(party).ok_or_else(|| lacking(party)))
                .collect::<Result<Vec<_>, _>>()
        };
        match (self.evm.clone(), self.bitcoin.clone()) {
            (Some(evm), None) => {
                let evm = evm.anchored(&self.folder);
                let tables = files("keystore", &self.keystores)?
                    .into_iter()
                    .map(|own| json!({ "evm": evm.clone().with_keystore(own) }));
                let tables = tables.collect();
                Ok((Arc::new(EvmChain::open(name, evm)?), tables))
            }
            (None, Some(bitcoin)) => {
                let bitcoin = bitcoin.anchored(&self.folder);
                let own: Vec<_> = files("wallet", &self.wallets)?
                    .into_iter()
                    .map(|own| bitcoin.clone().with_wallet(own))
                    .collect();
                let tables = own.iter().map(|own| json!({ "bitcoin": own })).collect();
                Ok((Arc::new(BitcoinChain::observing(name, bitcoin, &own)?), tables))
            }
            _ => Err(Failure::input(format!("chain {name} needs either an evm table or a bitcoin table"))),
        }
    }
}

fn read_tables(paths: &[&Path]) -> Result<BTreeMap<String, Table>, Failure> {
    let mut tables = BTreeMap::new();
    for path in paths {
        // The agents run in another folder.
        let whole_path = std::path::absolute(path).map_err(Failure::input)?;
        let folder = whole_path.parent().unwrap_or(&whole_path);
        let own = Source::read(path)?.deserialize::<Tables>()?.chain.into_iter();
        tables.extend(own.map(|(name, table)| (name, Table { folder: folder.into(), ..table })));
    }
    Ok(tables)
}

/// Reads the deal, and connects to those of its chains that the files name.
pub(crate) async fn load_deal(args: &DealArgs, paths: &[&Path]) -> Result<(DealFile, Vec<Outside>), Failure> {
    let (draft, tables) = (args.load()?, read_tables(paths)?);
    let deal = draft.rules.deal();
    if let Some(stray) =
        tables.keys().find(|name| deal.chains.iter().all(|chain| fold_name(&chain.name) != fold_name(name)))
    {
        return Err(Failure::input(format!("the file names a chain that the deal does not have: {stray}")));
    }
    let is_soft = |&chain: &usize| {
        find(&tables, &deal.chains[chain].name)
            .map_or(deal.soft_chains().contains(chain), |table| table.bitcoin.is_some())
    };
    let soft: Set = (0..deal.chains.len()).filter(is_soft).collect();
    let rules = draft.rules.with_soft_chains(soft).map_err(Failure::input)?;
    if tables.values().any(|table| table.evm.is_some()) {
        earnest_evm::check_supported(&rules)?;
    }

    let (mut network, mut outside) = (Vec::new(), Vec::new());
    for (index, name) in deal.chains.iter().map(|chain| &chain.name).enumerate() {
        let Some(table) = find(&tables, name) else {
            network.push(foreseen(&draft, index));
            continue;
        };
        let (observer, tables) = table.open(name, &deal.parties)?;
        let info = observer.connect().await.map_err(|error| match error {
            ChainError::Unreachable(_) => Failure::unfinished(format!("chain {name}: {error}")),
            _ => Failure::input(format!("chain {name}: {error}")),
        })?;
        network.push(info.known);
        outside.push(Outside { name: name.clone(), observer, tables });
    }
    let options = Options { network: Some(network), ..args.overrides.options() };
    let mut file = DealFile::parse(&deal_source(&args.deal)?, &options)?;
    file.rules = Arc::new(file.rules.with_soft_chains(soft).map_err(Failure::input)?);
    Ok((file, outside))
}
