//! A daemon's `[chain.NAME]` tables. This is the one place that knows which kinds of chain there are.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use earnest_bitcoin::BitcoinChain;
use earnest_dealfile::Source;
use earnest_evm::EvmChain;
use earnest_link::Chain;
use earnest_service::{Dialler, resolve_path};
use serde::Deserialize;

use crate::output::Failure;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ChainTable {
    /// The node of a bundled chain.
    url: Option<String>,
    /// The certificate to trust there.
    ca: Option<PathBuf>,
    /// An EVM chain, in place of those.
    evm: Option<earnest_evm::Settings>,
    /// Or Bitcoin.
    bitcoin: Option<earnest_bitcoin::Settings>,
    /// Only the coordinator takes this, and reads it itself.
    stands_for: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct ChainTables {
    #[serde(default)]
    chain: BTreeMap<String, ChainTable>,
}

/// How a daemon reaches a chain.
pub(crate) enum Access {
    /// A bundled chain's client signs with the daemon's own key, so the daemon makes it.
    Node(Box<Dialler>),
    Client(Arc<dyn Chain>),
}

impl ChainTable {
    pub(crate) fn read_all(source: &Source) -> Result<BTreeMap<String, Self>, Failure> {
        Ok(source.settings::<ChainTables>()?.chain)
    }

    pub(crate) fn is_bitcoin(&self) -> bool {
        self.bitcoin.is_some()
    }

    pub(crate) fn has_other_names(&self) -> bool {
        self.stands_for.is_some()
    }

    /// Relative paths start from `folder`. A client keeps what it has read in `data`, if that is given.
    pub(crate) fn open(&self, name: &str, folder: &Path, data: Option<&Path>) -> Result<Access, Failure> {
        earnest_core::check_name(name).map_err(Failure::input)?;
        match self {
            Self { url: Some(url), ca, evm: None, bitcoin: None, .. } => {
                let ca = ca.as_ref().map(|ca| resolve_path(folder, ca));
                Ok(Access::Node(Dialler::new(url, ca.as_deref())?.into()))
            }
            Self { url: None, ca: None, evm: Some(settings), bitcoin: None, .. } => {
                let mut chain = EvmChain::with_settings(name, settings.clone().anchored(folder))?;
                if let Some(data) = data {
                    chain = chain.remembering(data.join(format!("evm-{}.json", hex::encode(name))));
                }
                Ok(Access::Client(Arc::new(chain)))
            }
            Self { url: None, ca: None, evm: None, bitcoin: Some(settings), .. } => {
                let file = data.map(|data| data.join(format!("bitcoin-{}.json", hex::encode(name))));
                Ok(Access::Client(Arc::new(BitcoinChain::open(
                    name,
                    settings.clone().anchored(folder),
                    file,
                )?)))
            }
            _ => Err(Failure::input(format!(
                "chain {name} needs either a url or an evm table or a bitcoin table"
            ))),
        }
    }
}
