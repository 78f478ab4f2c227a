//! What an agent needs before it runs: its configuration, its key, and a client for each chain.

use std::{
    collections::BTreeMap,
    io::IsTerminal,
    path::{Path, PathBuf},
    sync::Arc,
};

use earnest_dealfile::Source;
use earnest_evm::EvmChain;
use earnest_link::{Chain, Ledger};
use earnest_party_agent::{AgentError, Config, Home, Identity};
use earnest_service::{Dialler, read_private};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::output::{Exit, Failure, say};

type Passphrase = Zeroizing<Vec<u8>>;

/// A `[chain.NAME]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ChainConfig {
    /// The node of a bundled chain.
    url: Option<String>,
    /// The certificate to trust there.
    ca: Option<PathBuf>,
    /// An EVM chain, in place of those.
    evm: Option<earnest_evm::Config>,
}

#[derive(Debug, Deserialize)]
struct ChainTables {
    chain: BTreeMap<String, ChainConfig>,
}

/// An agent's configuration file.
pub(crate) struct Setup {
    pub(crate) config: Config,
    chains: BTreeMap<String, ChainConfig>,
    folder: PathBuf,
}

impl Setup {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let (source, folder) = (Source::read(path)?, path.parent().unwrap_or(Path::new("")));
        let mut config: Config = source.deserialize()?;
        config.anchor(folder);
        Ok(Self { config, chains: source.deserialize::<ChainTables>()?.chain, folder: folder.into() })
    }

    /// Opens the key, asking for its passphrase if need be.
    pub(crate) fn identity(&self, home: &Home) -> Result<Identity, Failure> {
        let passphrase = given_passphrase(self.config.passphrase_file.as_deref())?;
        match Identity::open(home, passphrase.as_deref().map(Vec::as_slice)) {
            Err(AgentError::NeedsPassphrase) if std::io::stdin().is_terminal() => {
                Ok(Identity::open(home, Some(&ask("Passphrase: ")?))?)
            }
            opened => Ok(opened?),
        }
    }

    pub(crate) fn chains(&self, identity: &Identity) -> Result<Vec<earnest_link::NamedChain>, Failure> {
        let connect = |(name, chain): (&String, &ChainConfig)| {
            earnest_core::check_name(name).map_err(Failure::input)?;
            let url = match chain {
                ChainConfig { url: Some(url), evm: None, .. } => url,
                ChainConfig { url: None, ca: None, evm: Some(config) } => {
                    let chain = EvmChain::open(name, config.clone().anchored(&self.folder))?;
                    return Ok((name.clone(), Arc::new(chain) as Arc<dyn Chain>));
                }
                _ => return Err(Failure::input(format!("chain {name} needs either a url or an evm table"))),
            };
            let dialler = Dialler::new(url, chain.ca.as_ref().map(|ca| self.folder.join(ca)).as_deref())?;
            Ok((
                name.clone(),
                Arc::new(Ledger::new(name, dialler, identity.signing_key().clone())) as Arc<dyn Chain>,
            ))
        };
        self.chains.iter().map(connect).collect()
    }
}

fn ask(prompt: &str) -> Result<Passphrase, Failure> {
    let typed = rpassword::prompt_password(prompt)
        .map_err(|error| Failure::input(format!("cannot ask for a passphrase: {error}")))?;
    Ok(Zeroizing::new(typed.into_bytes()))
}

/// The passphrase in a file, less its line end, or else the one in the environment.
fn given_passphrase(file: Option<&Path>) -> Result<Option<Passphrase>, Failure> {
    let from_environment =
        || std::env::var_os("EARNEST_PASSPHRASE").map(|text| Zeroizing::new(text.into_encoded_bytes()));
    let Some(mut passphrase) = file.map(read_private).transpose()?.or_else(from_environment) else {
        return Ok(None);
    };
    while passphrase.pop_if(|last| matches!(last, b'\n' | b'\r')).is_some() {}
    if passphrase.is_empty() { Err(Failure::input("the passphrase is empty")) } else { Ok(Some(passphrase)) }
}

#[derive(Debug, clap::Args)]
pub(crate) struct KeygenArgs {
    /// The agent's data folder
    #[arg(long)]
    data: PathBuf,
    /// Ask for a passphrase, and encrypt the key under it. One in EARNEST_PASSPHRASE is used unasked
    #[arg(long)]
    encrypt: bool,
    /// Encrypt the key under the passphrase in this owner-only file
    #[arg(long)]
    passphrase_file: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) fn keygen(args: &KeygenArgs) -> Result<Exit, Failure> {
    let mut passphrase = given_passphrase(args.passphrase_file.as_deref())?;
    if args.encrypt && passphrase.is_none() {
        let typed = ask("New passphrase: ")?;
        if typed.is_empty() || typed != ask("Again: ")? {
            return Err(Failure::input("the passphrases are empty or differ"));
        }
        passphrase = Some(typed);
    }
    let key = hex::encode(
        Identity::create(&Home::open(&args.data)?, passphrase.as_deref().map(Vec::as_slice))?.public_key(),
    );
    if args.json {
        say!("{}", serde_json::json!({ "key": key }))
    } else {
        say!("{key}")
    }
    Ok(Exit::Held)
}
