//! The agent's configuration file.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use earnest_core::fold_name;
use earnest_service::{Tls, resolve_path};
use serde::Deserialize;

use crate::{AgentError, Policy};

/// An agent's configuration. Tables for chains are read by whoever makes the chains' clients.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The agent's name in the deal files that it proposes.
    pub name: String,
    /// The data folder.
    pub data: PathBuf,
    /// An owner-only file that holds the key's passphrase.
    pub passphrase_file: Option<PathBuf>,
    /// Where the control API's token is, if not in the data folder.
    pub token_file: Option<PathBuf>,
    /// The port for its user.
    #[serde(default)]
    pub control: Port,
    /// The port for other parties.
    #[serde(default)]
    pub listen: Port,
    /// The parties that it knows, by name.
    #[serde(default, rename = "peer")]
    pub peers: BTreeMap<String, Peer>,
    /// What it accepts unattended.
    pub policy: Option<Policy>,
    /// The most deals that it plays at once.
    #[serde(default = "default_max_live_deals")]
    pub max_live_deals: usize,
    /// While more deals and calls than this wait for their turn, it takes no new deal.
    #[serde(default = "default_max_backlog")]
    pub max_backlog: usize,
    /// How many calls a second it can be relied on to send. It signs no deal that could ask for more.
    #[serde(default = "default_max_calls_per_second")]
    pub max_calls_per_second: u32,
    #[serde(default, rename = "chain")]
    _chains: serde::de::IgnoredAny,
}

fn default_max_live_deals() -> usize {
    20_000
}

fn default_max_backlog() -> usize {
    4096
}

fn default_max_calls_per_second() -> u32 {
    2000
}

/// One of the agent's two ports.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Port {
    /// Where to listen. The default is on loopback.
    #[serde(default, deserialize_with = "earnest_service::address::deserialize")]
    pub address: Option<SocketAddr>,
    /// The certificate, to serve TLS.
    pub tls: Option<Tls>,
}

/// Another party's agent.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    /// Its public key.
    #[serde(deserialize_with = "hex_key")]
    pub key: [u8; 32],
    /// Its peer port. Only a proposer needs this.
    pub address: Option<String>,
    /// The certificate to trust there.
    pub ca: Option<PathBuf>,
}

pub(crate) fn parse_key(text: &str) -> Option<[u8; 32]> {
    hex::FromHex::from_hex(text.trim()).ok()
}

fn hex_key<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<[u8; 32], D::Error> {
    parse_key(&String::deserialize(deserializer)?)
        .ok_or_else(|| serde::de::Error::custom("a key is 64 hex digits"))
}

impl Config {
    /// Takes the file's relative paths to be relative to the folder that it is in, and `~` to be home.
    pub fn anchor(&mut self, folder: &Path) {
        let ports = [&mut self.control, &mut self.listen].into_iter().filter_map(|port| port.tls.as_mut());
        let certificates = ports.flat_map(|tls| [&mut tls.cert, &mut tls.key]);
        let authorities = self.peers.values_mut().filter_map(|peer| peer.ca.as_mut());
        for path in [&mut self.data]
            .into_iter()
            .chain(&mut self.passphrase_file)
            .chain(&mut self.token_file)
            .chain(certificates)
            .chain(authorities)
        {
            *path = resolve_path(folder, path);
        }
    }

    /// Where the control API listens.
    pub fn control_address(&self) -> SocketAddr {
        self.control.address.unwrap_or((Ipv4Addr::LOCALHOST, 7400).into())
    }

    /// Where other parties are heard.
    pub fn peer_address(&self) -> SocketAddr {
        self.listen.address.unwrap_or((Ipv4Addr::LOCALHOST, 7401).into())
    }

    /// The file that holds the control API's token. The agent makes it if it is missing.
    pub fn token_path(&self) -> PathBuf {
        self.token_file.clone().unwrap_or_else(|| self.data.join("control.token"))
    }

    /// Takes from a file that was read again all that can change while the agent runs.
    pub(crate) fn take_up(&mut self, new: Self) {
        self.peers = new.peers;
        self.policy = new.policy;
        self.max_live_deals = new.max_live_deals;
        self.max_backlog = new.max_backlog;
        self.max_calls_per_second = new.max_calls_per_second;
    }

    /// The name by which the configuration knows a key.
    pub(crate) fn peer_name(&self, key: &[u8]) -> Option<&str> {
        self.peers.iter().find(|(_, peer)| peer.key == key).map(|(name, _)| name.as_str())
    }

    /// Checks it for an agent that has these chains.
    pub(crate) fn check_with<'a>(
        &self,
        chains: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<(), AgentError> {
        self.check()?;
        let is_unknown = |name: &&String| chains.clone().all(|known| fold_name(known) != fold_name(name));
        match self.policy.iter().flat_map(Policy::chains).find(is_unknown) {
            Some(name) => {
                Err(AgentError::Config(format!("the policy names {name:?}, and there is no [chain.{name}]")))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn check(&self) -> Result<(), AgentError> {
        let wrong = AgentError::Config;
        for name in self.peers.keys().chain([&self.name]) {
            earnest_core::check_name(name).map_err(|error| wrong(error.to_string()))?;
        }
        if self.max_backlog == 0 {
            return Err(wrong("with max_backlog = 0 the agent could take no deal; write 1 or more".into()));
        }
        let is_peer = |name: &str| self.peers.keys().any(|known| fold_name(known) == fold_name(name));
        self.policy.as_ref().map_or(Ok(()), |policy| policy.check(is_peer).map_err(wrong))
    }
}
