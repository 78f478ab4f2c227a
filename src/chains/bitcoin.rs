//! `earnest bitcoin`: the wallet file.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use earnest_bitcoin::Phrase;
use serde_json::json;
use zeroize::Zeroizing;

use super::password;
use crate::output::{Exit, Failure, print_json, print_raw, say};

const MOST_WORDS: usize = 24;
/// The lines of a paste come closer together than this.
const PASTE_PAUSE: Duration = Duration::from_millis(200);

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

/// Whether more lines of a paste wait at the terminal.
fn is_pasting() -> bool {
    std::thread::sleep(PASTE_PAUSE);
    rustix::io::ioctl_fionread(std::io::stdin()).is_ok_and(|bytes| bytes > 0)
}

/// Reads up to an empty line, or the last word of the longest phrase. The first lines of a phrase can be one too.
fn type_phrase() -> std::io::Result<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(4096));
    let mut prompt = "Recovery phrase: ".to_owned();
    loop {
        let line = Zeroizing::new(rpassword::prompt_password(&prompt)?);
        text.extend([line.as_str(), "\n"]);
        let words = text.split(|own: char| !own.is_alphabetic()).filter(|word| !word.is_empty()).count();
        if (words >= MOST_WORDS || line.trim().is_empty()) && !is_pasting() {
            return Ok(text);
        }
        prompt = format!("{words} words so far. Go on, or press Enter if that is all: ");
    }
}

fn ask_phrase() -> Result<Phrase, Failure> {
    let words = match std::io::stdin().is_terminal() {
        true => type_phrase(),
        false => std::io::read_to_string(std::io::stdin()).map(Zeroizing::new),
    };
    Ok(Phrase::parse(&words.map_err(Failure::input)?)?)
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
