//! `earnest bitcoin`: the wallet file.

use std::{io::IsTerminal, path::PathBuf};

use earnest_bitcoin::Phrase;
use serde_json::json;
use zeroize::Zeroizing;

use super::password;
use crate::output::{Exit, Failure, print_json, print_raw, say};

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
    /// Make a wallet in a new encrypted file, and print its recovery phrase
    Keygen {
        #[command(flatten)]
        file: WalletFile,
        /// Use a recovery phrase that you have. It is asked for, or read from standard input
        #[arg(long)]
        restore: bool,
    },
    /// Print a wallet's recovery phrase. Whoever sees it can take the coins
    Phrase(WalletFile),
    /// Put your private key into a descriptor from `deal show`, to sweep a leg with another wallet
    Unlock {
        #[command(flatten)]
        file: WalletFile,
        /// The descriptor
        descriptor: String,
    },
}

#[derive(Debug, clap::Args)]
struct WalletFile {
    /// The wallet's file
    #[arg(long, value_name = "FILE")]
    wallet: PathBuf,
    /// An owner-only file whose first line is the wallet's password [default: ask]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl WalletFile {
    fn open(&self) -> Result<Phrase, Failure> {
        Ok(Phrase::open(&self.wallet, &password::read(self.password_file.as_deref(), "Password: ")?)?)
    }
}

fn ask_phrase() -> Result<Phrase, Failure> {
    let words = match std::io::stdin().is_terminal() {
        true => rpassword::prompt_password("Recovery phrase: "),
        false => std::io::read_to_string(std::io::stdin()),
    };
    Ok(Phrase::parse(&Zeroizing::new(words.map_err(Failure::input)?))?)
}

fn keygen(file: &WalletFile, restore: bool, json: bool) -> Result<(), Failure> {
    let path = file.wallet.display();
    if file.wallet.symlink_metadata().is_ok() {
        return Err(Failure::input(format!("{path} exists already; name a new file")));
    }
    let phrase = if restore { ask_phrase()? } else { Phrase::generate()? };
    phrase.save(&file.wallet, &password::choose(file.password_file.as_deref())?)?;
    let words = Some(phrase.words()).filter(|_| !restore);
    match words {
        _ if json => print_json(&json!({ "wallet": path.to_string(), "phrase": words.as_deref() })),
        None => say!("Restored the wallet to {path}."),
        Some(words) => {
            say!("Made a wallet in {path}. Write down its recovery phrase:\n\n{}\n", *words);
            say!("With those words any wallet can recover the coins, and anyone can take them.");
        }
    }
    Ok(())
}

pub(crate) fn bitcoin(args: &Args) -> Result<Exit, Failure> {
    let (key, secret) = match &args.command {
        Command::Keygen { file, restore } => return keygen(file, *restore, args.json).map(|()| Exit::Held),
        Command::Phrase(file) => ("phrase", file.open()?.words()),
        Command::Unlock { file, descriptor } => ("descriptor", file.open()?.unlock(descriptor)?),
    };
    if args.json {
        print_json(&json!({ key: *secret }))
    } else {
        print_raw(&secret)
    }
    Ok(Exit::Held)
}
