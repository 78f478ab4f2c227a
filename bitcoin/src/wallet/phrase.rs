//! The wallet file: one line, `earnest-bitcoin-wallet 1 SALT NONCE CIPHERTEXT`, that holds a phrase's entropy.

use std::{fs::File, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

use bip39::Mnemonic;
use bitcoin::Network;
use earnest_service::{Sealed, ServiceError, random, read_secret};
use zeroize::Zeroizing;

use super::keys::Keys;
use crate::{Error, Settings};

const HEADING: &str = "earnest-bitcoin-wallet";

/// A BIP 39 phrase. It is wiped from memory when dropped.
pub struct Phrase(Mnemonic);

impl Phrase {
    /// 24 new words.
    pub fn generate() -> Result<Self, Error> {
        let entropy = Zeroizing::new(random::<32>()?);
        Mnemonic::from_entropy(&*entropy).map(Self).map_err(|error| Error::BadPhrase(error.to_string()))
    }

    /// Reads English words as people keep them: in any case and lines, between commas, or in a numbered list. A list
    /// that is set in columns is read by its numbers.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let text = Zeroizing::new(text.to_lowercase());
        let runs =
            |is_part: fn(char) -> bool| text.split(move |own| !is_part(own)).filter(|run| !run.is_empty());
        let mut words: Vec<&str> = runs(char::is_alphabetic).collect();
        let numbers: Vec<usize> = runs(char::is_numeric).map(|run| run.parse().unwrap_or(0)).collect();
        if numbers.len() == words.len() {
            let mut numbered: Vec<_> = numbers.into_iter().zip(words).collect();
            numbered.sort_unstable();
            if !numbered.iter().map(|(number, _)| *number).eq(1..=numbered.len()) {
                return Err(Error::BadPhrase("its list skips or repeats a number".into()));
            }
            words = numbered.into_iter().map(|(_, word)| word).collect();
        }
        let words = Zeroizing::new(words.join(" "));
        Mnemonic::parse(words.as_str()).map(Self).map_err(|error| {
            Error::BadPhrase(match error {
                bip39::Error::UnknownWord(place) => format!("word {} is not in the list", place + 1),
                other => other.to_string(),
            })
        })
    }

    /// The words, between spaces.
    pub fn words(&self) -> Zeroizing<String> {
        Zeroizing::new(self.0.to_string())
    }

    /// Encrypts it into a new file that only its owner can read. Never overwrites a file.
    pub fn save(&self, path: &Path, password: &str) -> Result<(), Error> {
        let sealed = Sealed::new(&Zeroizing::new(self.0.to_entropy()), password.as_bytes())?;
        let sealed = sealed.ok_or(Error::BadConfig("the password is too long"))?;
        let write = || {
            let mut file = File::options().mode(0o600).write(true).create_new(true).open(path)?;
            writeln!(file, "{HEADING} 1 {sealed}")?;
            file.sync_all()
        };
        Ok(write().map_err(ServiceError::at(path))?)
    }

    /// Decrypts a file that [`Phrase::save`] wrote.
    pub fn open(path: &Path, password: &str) -> Result<Self, Error> {
        let fault = |why| Error::WalletFile { path: path.into(), why };
        let content = std::fs::read(path).map_err(ServiceError::at(path))?;
        let words: Vec<&str> = str::from_utf8(&content).unwrap_or_default().split_whitespace().collect();
        let sealed = match words[..] {
            [HEADING, "1", salt, nonce, ciphertext] => Sealed::parse([salt, nonce, ciphertext]),
            [HEADING, version, ..] if version != "1" => {
                return Err(fault("it is of a newer format; upgrade earnest"));
            }
            _ => None,
        };
        let sealed =
            sealed.ok_or_else(|| fault("it is no wallet file; `earnest bitcoin keygen` makes one"))?;
        let entropy =
            sealed.open(password.as_bytes()).ok_or_else(|| fault("wrong password, or a damaged file"))?;
        Mnemonic::from_entropy(&entropy).map(Self).map_err(|_| fault("it holds no phrase"))
    }

    /// The wallet that some settings name.
    pub(crate) fn named_in(settings: &Settings) -> Result<Self, Error> {
        let (Some(wallet), Some(password_file)) = (&settings.wallet, &settings.password_file) else {
            return Err(Error::BadConfig("a party's bitcoin table needs both wallet and password_file"));
        };
        Self::open(wallet, &read_secret(password_file)?)
    }

    #[doc(hidden)]
    pub fn keys(&self, network: Network) -> Result<Keys, Error> {
        Keys::new(&*Zeroizing::new(self.0.to_seed("")), network)
    }

    /// One of a leg's descriptors with this wallet's private key in it, as a wallet needs it to spend.
    pub fn unlock(&self, descriptor: &str) -> Result<Zeroizing<String>, Error> {
        let unlocked =
            [Network::Bitcoin, Network::Regtest].map(|network| self.keys(network)?.unlock(descriptor));
        let [on_main, on_test] = unlocked;
        on_main?.or(on_test?).ok_or_else(|| Error::unfit("the descriptor has no key of this wallet's deals"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_phrase_opens_only_with_its_password_and_is_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let (path, phrase) = (folder.path().join("wallet"), Phrase::generate().unwrap());
        phrase.save(&path, "open sesame").unwrap();

        assert!(Phrase::generate().unwrap().save(&path, "other").is_err());
        assert_eq!(Phrase::open(&path, "open sesame").unwrap().words(), phrase.words());
        assert!(Phrase::open(&path, "guess").err().unwrap().to_string().contains("wrong password"));
        assert!(!std::fs::read_to_string(&path).unwrap().contains(&hex::encode(phrase.0.to_entropy())));
    }

    #[test]
    fn a_mistyped_phrase_is_refused() {
        let error = |words: String| Phrase::parse(&words).err().unwrap().to_string();
        assert!(error("abandon ".repeat(12)).contains("checksum"));
        assert!(error("abandon ".repeat(11) + "abuot").contains("word 12"));
        assert!(error("1. abandon ".repeat(11) + "12. about").contains("repeats a number"));
    }

    #[test]
    fn a_phrase_is_read_as_people_keep_it() {
        let phrase =
            Phrase(Mnemonic::from_entropy(&std::array::from_fn::<u8, 32, _>(|at| at as u8 * 7)).unwrap());
        let words: Vec<&str> = phrase.0.words().collect();
        let list = |line: &dyn Fn(usize) -> String, lines| String::from_iter((0..lines).map(line));
        for text in [
            format!("\u{feff}{}\r\n{}\r\n", words[..12].join(" "), words[12..].join(" ").to_uppercase()),
            words.join(", "),
            list(&|at| format!("{}. {}\n", at + 1, words[at]), 24),
            list(&|at| format!("{:02}){} ", at + 1, words[at]), 24),
            list(&|at| format!("{} {}\t{} {}\n", at + 1, words[at], at + 13, words[at + 12]), 12),
            list(&|at| format!("- {}\n", words[at]), 24),
        ] {
            assert_eq!(Phrase::parse(&text).unwrap().words(), phrase.words(), "{text}");
        }
    }
}
