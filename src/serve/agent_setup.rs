//! What an agent needs before it runs: its configuration, its key, and a client for each chain.

use std::{
    collections::BTreeMap,
    io::IsTerminal,
    path::{Path, PathBuf},
    sync::Arc,
};

use earnest_dealfile::Source;
use earnest_link::{Chain, Ledger};
use earnest_party_agent::{AgentError, Config, Home, Identity};
use earnest_service::{read_private, read_unmarked, resolve_path};
use zeroize::Zeroizing;

use crate::{
    output::{Exit, Failure, print_raw},
    serve::{
        chain_table::{Access, ChainTable, Role},
        key_guard::KeyGuard,
    },
};

type Passphrase = Zeroizing<Vec<u8>>;
type Reader = fn(&Path) -> Result<Passphrase, earnest_service::ServiceError>;

/// An agent's configuration file.
pub(crate) struct Setup {
    pub(crate) config: Config,
    chains: BTreeMap<String, ChainTable>,
    pub(crate) file: PathBuf,
    pub(crate) folder: PathBuf,
    pub(crate) text: String,
}

/// A path from a flag or the environment, where the shell may have left a `~`.
pub(crate) fn from_home(path: &Path) -> PathBuf {
    resolve_path(Path::new(""), path)
}

impl Setup {
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let file = from_home(path);
        let source = Source::read(&file)?;
        let folder = file.parent().unwrap_or(Path::new("")).to_owned();
        let mut config: Config = source.settings()?;
        config.anchor(&folder);
        let chains = ChainTable::read_all(&source)?;
        if let Some((name, _)) = chains.iter().find(|(_, table)| table.has_other_names()) {
            return Err(Failure::input(format!(
                "chain {name}: `stands_for` is a key of the coordinator's, not an agent's"
            )));
        }
        Ok(Self { config, chains, text: source.text().into(), file, folder })
    }

    /// Opens the data folder and its key. It makes them at a first start, but not for a mistaken path.
    pub(crate) fn open_key(&self) -> Result<(Home, Identity), Failure> {
        let guard = KeyGuard::check(&self.file, &self.config.data)?;
        let home = Home::open(&self.config.data)?;
        let identity = self.identity(&home)?;
        guard.opened(&hex::encode(identity.public_key()));
        Ok((home, identity))
    }

    /// Opens the key, asking for its passphrase if need be.
    pub(crate) fn identity(&self, home: &Home) -> Result<Identity, Failure> {
        let open = |read: Reader| {
            let passphrase = given_passphrase(self.config.passphrase_file.as_deref(), read)?;
            Ok::<_, Failure>(Identity::open(home, passphrase.as_deref().map(Vec::as_slice)))
        };
        match open(read_unmarked)? {
            // Some keys were sealed under the very bytes of a UTF-16 file.
            Err(AgentError::WrongPassphrase) => Ok(open(read_private)??),
            Err(AgentError::NeedsPassphrase) if std::io::stdin().is_terminal() => {
                Ok(Identity::open(home, Some(&ask("Passphrase: ")?))?)
            }
            opened => Ok(opened?),
        }
    }

    pub(crate) fn chains(&self, identity: &Identity) -> Result<Vec<earnest_link::NamedChain>, Failure> {
        let connect = |(name, table): (&String, &ChainTable)| {
            let client: Arc<dyn Chain> = match table.open(name, &self.folder, Role::Party)? {
                Access::Node(dialler) => {
                    Arc::new(Ledger::new(name, *dialler, identity.signing_key().clone()))
                }
                Access::Client(client) => client,
            };
            Ok((name.clone(), client))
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
fn given_passphrase(file: Option<&Path>, read: Reader) -> Result<Option<Passphrase>, Failure> {
    let from_environment =
        || std::env::var_os("EARNEST_PASSPHRASE").map(|text| Zeroizing::new(text.into_encoded_bytes()));
    let Some(mut passphrase) = file.map(read).transpose()?.or_else(from_environment) else {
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
    #[command(flatten)]
    seal: SealArgs,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

/// Whether a new key is encrypted.
#[derive(Debug, clap::Args)]
pub(crate) struct SealArgs {
    /// Ask for a passphrase, and encrypt the key under it. One in EARNEST_PASSPHRASE is used unasked
    #[arg(long)]
    encrypt: bool,
    /// Encrypt the key under the passphrase in this owner-only file
    #[arg(long)]
    passphrase_file: Option<PathBuf>,
}

impl SealArgs {
    pub(crate) fn passphrase_file(&self) -> Option<PathBuf> {
        self.passphrase_file.as_deref().map(from_home)
    }

    /// Makes a key in a folder that has none, and returns the public key in hex.
    pub(crate) fn make_key(&self, data: &Path) -> Result<String, Failure> {
        let mut passphrase = given_passphrase(self.passphrase_file().as_deref(), read_unmarked)?;
        if self.encrypt && passphrase.is_none() {
            let typed = ask("New passphrase: ")?;
            if typed.is_empty() || typed != ask("Again: ")? {
                return Err(Failure::input("the passphrases are empty or differ"));
            }
            passphrase = Some(typed);
        }
        let identity = Identity::create(&Home::open(data)?, passphrase.as_deref().map(Vec::as_slice))?;
        Ok(hex::encode(identity.public_key()))
    }
}

pub(crate) fn keygen(args: &KeygenArgs) -> Result<Exit, Failure> {
    let key = args.seal.make_key(&from_home(&args.data))?;
    if args.json {
        print_raw(&serde_json::json!({ "key": key }).to_string())
    } else {
        print_raw(&key)
    }
    Ok(Exit::Held)
}
