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

/// What a daemon does on a chain.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Party,
    Watcher,
}

impl ChainTable {
    pub(crate) fn read_all(source: &Source) -> Result<BTreeMap<String, Self>, Failure> {
        Ok(source.settings::<ChainTables>()?.chain)
    }

    pub(crate) fn has_other_names(&self) -> bool {
        self.stands_for.is_some()
    }

    /// Relative paths start from `folder`.
    pub(crate) fn open(&self, name: &str, folder: &Path, role: Role) -> Result<Access, Failure> {
        earnest_core::check_name(name).map_err(Failure::input)?;
        match self {
            Self { url: Some(url), ca, evm: None, bitcoin: None, .. } => {
                let ca = ca.as_ref().map(|ca| resolve_path(folder, ca));
                Ok(Access::Node(Dialler::new(url, ca.as_deref())?.into()))
            }
            Self { url: None, ca: None, evm: Some(settings), bitcoin: None, .. } => {
                Ok(Access::Client(Arc::new(EvmChain::open(name, settings.clone().anchored(folder))?)))
            }
            Self { url: None, ca: None, evm: None, bitcoin: Some(settings), .. } => {
                let settings = settings.clone().anchored(folder);
                Ok(Access::Client(Arc::new(match role {
                    Role::Party => BitcoinChain::open(name, settings)?,
                    Role::Watcher => BitcoinChain::observing(name, settings, &[])?,
                })))
            }
            _ => Err(Failure::input(format!(
                "chain {name} needs either a url or an evm table or a bitcoin table"
            ))),
        }
    }
}
