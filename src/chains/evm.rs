//! `earnest evm`: keys, deploying the contracts, and collecting payouts that they could not deliver.

use std::path::PathBuf;

use earnest_core::Decimal;
use earnest_evm::{Account, Address, Mined, Rpc, U256, Wallet, parse_address};
use serde_json::{Value, json};

use super::password;
use crate::output::{Exit, Failure, note, print_json, say, warn};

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
    /// Deploy the contracts that are missing. One deployment of each serves all deals
    Deploy {
        #[command(flatten)]
        sender: Sender,
        /// The contract for two-party swaps, if there is one already
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        contract: Option<Address>,
        /// The contract for all other deals, if there is one already
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        deals_contract: Option<Address>,
        /// Deploy only the contract for swaps against Bitcoin, which is not deployed otherwise
        #[arg(long, conflicts_with_all = ["contract", "deals_contract"])]
        for_bitcoin: bool,
    },
    /// Collect payouts that a contract could not deliver to this account
    Withdraw {
        #[command(flatten)]
        sender: Sender,
        /// The contract that owes them
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        contract: Address,
        /// The token's contract [default: the native coin]
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        token: Option<Address>,
        /// The token's id, if it is an ERC-721 token
        #[arg(long, requires = "token")]
        id: Option<U256>,
        /// Who gets the money [default: this account]
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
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
    /// An owner-only file that holds the endpoint's Authorization header, such as "Bearer TOKEN"
    #[arg(long, value_name = "FILE")]
    authorization_file: Option<PathBuf>,
    /// The chain's id. An endpoint that serves another is refused
    #[arg(long, value_name = "ID")]
    chain_id: u64,
    #[command(flatten)]
    key: Keystore,
    /// The most to bid for a unit of gas [default: 8 times the going rate]
    #[arg(long, value_name = "GWEI")]
    max_fee_gwei: Option<Decimal>,
}

impl Sender {
    async fn connect(&self) -> Result<Account, Failure> {
        let wallet = Wallet::open(
            &self.key.keystore,
            &password::read(self.key.password_file.as_deref(), "Password: ")?,
        )?;
        let rpc = Rpc::new(&self.url, self.authorization_file.as_deref())?;
        let account = Account::connect(rpc, wallet, self.chain_id, self.max_fee_gwei).await?;
        // Standard output holds the result alone.
        Ok(account.telling(note))
    }
}

fn deployed(name: &str, key: &str, address: Address, mined: Option<Mined>) -> String {
    let news = match mined {
        Some(mined) => format!("Deployed the {name} contract at {address}, for {} gas.", mined.gas),
        None => format!("The {name} contract is at {address} already."),
    };
    format!("{news}\nIn an agent's table for this chain: {key} = \"{address}\"")
}

async fn deploy(
    mut account: Account,
    swap: Option<Address>,
    deals: Option<Address>,
) -> Result<(String, Value), Failure> {
    account.check_deployed(swap, deals).await?;
    let (swap, swap_mined) = match swap {
        Some(address) => (address, None),
        None => account.deploy().await.map(|(address, mined)| (address, Some(mined)))?,
    };
    let mut text = deployed("swap", "contract", swap, swap_mined);
    let (deals, deals_mined) = match deals {
        Some(address) => (Some(address), None),
        None => match account.deploy_deals().await {
            Ok((address, mined)) => (Some(address), Some(mined)),
            Err(error) if swap_mined.is_none() => return Err(error.into()),
            // The swap contract has been paid for and serves by itself, so its address must not be lost.
            Err(error) => {
                let advice =
                    format!("Only two-party swaps can run until you deploy again with --contract {swap}.");
                warn(&format!("the deals contract was not deployed: {error}\n{advice}"));
                (None, None)
            }
        },
    };
    if let Some(address) = deals {
        text = format!("{text}\n{}", deployed("deals", "deals_contract", address, deals_mined));
    }
    let document = json!({
        "contract": swap.to_string(),
        "transaction": swap_mined.map(|mined| mined.transaction),
        "gas": swap_mined.map_or(0, |mined| mined.gas),
        "deals_contract": deals.map(|address| address.to_string()),
        "deals_transaction": deals_mined.map(|mined| mined.transaction),
        "deals_gas": deals_mined.map_or(0, |mined| mined.gas),
    });
    Ok((text, document))
}

/// Returns what to print: as a sentence, and as JSON.
async fn perform(command: Command) -> Result<(String, Value), Failure> {
    match command {
        Command::Keygen(key) => {
            let (wallet, password) = (Wallet::generate(), password::choose(key.password_file.as_deref())?);
            wallet.save(&key.keystore, &password)?;
            let account = wallet.address().to_string();
            Ok((
                format!("Made the account {account}, in {}.", key.keystore.display()),
                json!({ "account": account }),
            ))
        }
        Command::Deploy { sender, for_bitcoin: true, .. } => {
            let (address, mined) = sender.connect().await?.deploy_for_bitcoin().await?;
            let document = json!({
                "bitcoin_contract": address.to_string(), "transaction": mined.transaction, "gas": mined.gas,
            });
            Ok((deployed("Bitcoin swap", "bitcoin_contract", address, Some(mined)), document))
        }
        Command::Deploy { sender, contract, deals_contract, .. } => {
            deploy(sender.connect().await?, contract, deals_contract).await
        }
        Command::Withdraw { sender, contract, token, id, to } => {
            let mut account = sender.connect().await?;
            let (token, to) = (token.unwrap_or_default(), to.unwrap_or(account.address()));
            let amount = match id {
                Some(id) => account.withdraw_nft(contract, token, id, to).await?,
                None => account.withdraw(contract, token, to).await?,
            };
            let text = if amount.is_zero() && id.is_none() && !token.is_zero() {
                "Nothing is owed. If that is an ERC-721 contract, give --id.".into()
            } else if amount.is_zero() {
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
