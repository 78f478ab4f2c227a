//! The coordinator's configuration file.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use earnest_service::{Tls, resolve_path};
use serde::Deserialize;

/// A coordinator's configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub(super) data: PathBuf,
    /// Deals with a shorter Δ are refused, and a deal that names none gets at least this.
    #[serde(default, with = "earnest_core::duration")]
    pub(super) least_delta: Duration,
    #[serde(default = "default_max_live_deals")]
    pub(super) max_live_deals: usize,
    #[serde(default)]
    pub(super) api: Api,
    #[serde(default)]
    pub(super) dashboard: Dashboard,
    #[serde(rename = "chain")]
    pub(super) chains: BTreeMap<String, ChainEntry>,
    #[serde(rename = "party")]
    pub(super) parties: BTreeMap<String, PartyEntry>,
}

fn default_max_live_deals() -> usize {
    100
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Api {
    #[serde(deserialize_with = "earnest_service::address::deserialize")]
    pub(super) address: SocketAddr,
    pub(super) tls: Option<Tls>,
}

impl Default for Api {
    fn default() -> Self {
        Self { address: (Ipv4Addr::LOCALHOST, 7500).into(), tls: None }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Dashboard {
    #[serde(deserialize_with = "earnest_service::address::deserialize")]
    pub(super) address: SocketAddr,
    /// Whether the form starts deals without the token.
    pub(super) open_form: bool,
}

impl Default for Dashboard {
    fn default() -> Self {
        Self { address: (Ipv4Addr::LOCALHOST, 8080).into(), open_form: false }
    }
}

/// Any further keys are for whoever makes the chain's client.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct ChainEntry {
    pub(super) url: Option<String>,
    pub(super) ca: Option<PathBuf>,
    /// Other names by which deal files may call this chain.
    #[serde(default)]
    pub(super) stands_for: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PartyEntry {
    /// Its control API.
    pub(super) control: String,
    pub(super) ca: Option<PathBuf>,
    pub(super) token_file: PathBuf,
    /// Its peer port, as the other agents reach it.
    pub(super) peer: String,
}

impl Config {
    /// Takes the file's relative paths to be relative to the folder that it is in, and `~` to be home.
    pub fn anchor(&mut self, folder: &Path) {
        let certificate = self.api.tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key]);
        let of_chains = self.chains.values_mut().filter_map(|chain| chain.ca.as_mut());
        let of_parties =
            self.parties.values_mut().flat_map(|party| party.ca.iter_mut().chain([&mut party.token_file]));
        for path in certificate.chain(of_chains).chain(of_parties).chain([&mut self.data]) {
            *path = resolve_path(folder, path);
        }
    }
}
