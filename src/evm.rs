//! `earnest evm`: keys, deploying the swap contract, and collecting payouts that it could not deliver.

mod rehearsal;

use std::path::PathBuf;

use earnest_core::Decimal;
use earnest_evm::{Account, Address, Rpc, Wallet, read_password};
pub(crate) use rehearsal::load_deal;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::output::{Exit, Failure, print_json, say};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON document
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Make an account, in a new encrypted keystore file
    Keygen(Keystore),
    /// Deploy the swap contract. One deployment serves all deals
    Deploy(Sender),
    /// Collect payouts that the contract could not deliver to this account
    Withdraw {
        #[command(flatten)]
        sender: Sender,
        /// The swap contract
        #[arg(long, value_name = "ADDRESS")]
        contract: Address,
        /// The ERC-20 token [default: the native coin]
        #[arg(long, value_name = "ADDRESS")]
        token: Option<Address>,
        /// Who gets the money [default: this account]
        #[arg(long, value_name = "ADDRESS")]
        to: Option<Address>,
    },
}

#[derive(Debug, clap::Args)]
struct Keystore {
    /// The account's version 3 keystore
    #[arg(long, value_name = "FILE")]
    keystore: PathBuf,
    /// An owner-only file whose first line is the keystore's password [default: ask]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
struct Sender {
    /// The JSON-RPC endpoint. Give one that holds an API key in the environment
    #[arg(long, env = "EARNEST_EVM_URL", hide_env_values = true)]
    url: String,
    /// The chain's id. An endpoint that serves another is refused
    #[arg(long, value_name = "ID")]
    chain_id: u64,
    #[command(flatten)]
    key: Keystore,
    /// The most to bid for a unit of gas
    #[arg(long, value_name = "GWEI", default_value = "100")]
    max_fee_gwei: Decimal,
}

impl Keystore {
    fn password(&self, prompt: &str) -> Result<Zeroizing<String>, Failure> {
        match &self.password_file {
            Some(path) => Ok(read_password(path)?),
            None => (rpassword::prompt_password(prompt).map(Zeroizing::new)).map_err(|error| {
                Failure::input(format!("cannot ask for a password ({error}); give --password-file"))
            }),
        }
    }
}

impl Sender {
    async fn connect(&self) -> Result<Account, Failure> {
        let wallet = Wallet::open(&self.key.keystore, &self.key.password("Password: ")?)?;
        Ok(Account::connect(Rpc::new(&self.url)?, wallet, self.chain_id, self.max_fee_gwei).await?)
    }
}

/// Returns what to print: as a sentence, and as JSON.
async fn perform(command: Command) -> Result<(String, Value), Failure> {
    match command {
        Command::Keygen(key) => {
            let (wallet, password) = (Wallet::generate(), key.password("New password: ")?);
            if password.is_empty() || password != key.password("Again: ")? {
                return Err(Failure::input("the passwords are empty or differ"));
            }
            wallet.save(&key.keystore, &password)?;
            let account = wallet.address().to_string();
            Ok((
                format!("Made the account {account}, in {}.", key.keystore.display()),
                json!({ "account": account }),
            ))
        }
        Command::Deploy(sender) => {
            let (contract, mined) = sender.connect().await?.deploy().await?;
            let text = format!("Deployed the swap contract at {contract}, for {} gas.", mined.gas);
            Ok((
                text,
                json!({ "contract": contract.to_string(), "transaction": mined.transaction, "gas": mined.gas }),
            ))
        }
        Command::Withdraw { sender, contract, token, to } => {
            let mut account = sender.connect().await?;
            let to = to.unwrap_or(account.address());
            let amount = account.withdraw(contract, token.unwrap_or_default(), to).await?;
            let text = if amount.is_zero() {
                "Nothing is owed.".into()
            } else {
                format!("Sent {amount} base units to {to}.")
            };
            Ok((text, json!({ "base_units": amount.to_string() })))
        }
    }
}

pub(crate) async fn evm(args: Args) -> Result<Exit, Failure> {
    let (sentence, document) = perform(args.command).await?;
    if args.json {
        print_json(&document)
    } else {
        say!("{sentence}")
    }
    Ok(Exit::Held)
}
