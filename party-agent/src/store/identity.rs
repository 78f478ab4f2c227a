//! The agent's key, and the secrets that follow from it.
//!
//! The key file is one line: `earnest-key 1 plain SEED PUBLIC_KEY`, or `earnest-key 1 sealed SALT NONCE CIPHERTEXT`,
//! in hex. [`Sealed`] says how a seed is encrypted. A plain key that lacks its public key gains it when it is opened.

use std::{fmt, path::Path};

use earnest_core::{Key, sha256};
use earnest_service::{Sealed, random, read_private, write_private};
use ed25519_dalek::SigningKey;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::tables;
use crate::{AgentError, Home};

pub(crate) const FILE: &str = "key";

/// A party's signing key. It is wiped from memory when dropped.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl fmt::Debug for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Identity({})", hex::encode(self.public_key()))
    }
}

impl Identity {
    /// Makes a key in a folder that has none, encrypted if there is a passphrase.
    pub fn create(home: &Home, passphrase: Option<&[u8]>) -> Result<Self, AgentError> {
        let path = home.join(FILE);
        if path.exists() {
            return Err(AgentError::KeyExists(path));
        }
        if home.join(tables::FILE).exists() {
            return Err(AgentError::KeyLost(path));
        }
        let seed = Zeroizing::new(random::<32>()?);
        let made = Self(SigningKey::from_bytes(&seed));
        let line = match passphrase {
            Some(passphrase) => {
                let sealed = Sealed::new(&seed[..], passphrase)?.ok_or(AgentError::WrongPassphrase)?;
                Zeroizing::new(format!("earnest-key 1 sealed {sealed}\n"))
            }
            None => made.plain_line(),
        };
        write_private(&path, line.as_bytes())?;
        Ok(made)
    }

    fn plain_line(&self) -> Zeroizing<String> {
        let (mut line, seed) =
            (Zeroizing::new(String::with_capacity(256)), Zeroizing::new(hex::encode(self.0.as_bytes())));
        line.extend(["earnest-key 1 plain ", &seed, " ", &hex::encode(self.public_key()), "\n"]);
        line
    }

    /// Reads the folder's key, or makes one if it has none.
    pub fn open(home: &Home, passphrase: Option<&[u8]>) -> Result<Self, AgentError> {
        let path = home.join(FILE);
        if !path.exists() {
            return Self::create(home, passphrase);
        }
        let file = read_private(&path)?;
        let identity = Self::decode(&file, passphrase, &path)?;
        if file.trim_ascii().split(u8::is_ascii_whitespace).count() == 4 {
            // A disk that is full must not keep the agent from its deals.
            let _ = write_private(&path, identity.plain_line().as_bytes());
        }
        Ok(identity)
    }

    /// Reads the unencrypted key in a folder, which a running agent may be using.
    pub fn read(folder: &Path) -> Result<Self, AgentError> {
        let path = folder.join(FILE);
        Self::decode(&read_private(&path)?, None, &path)
    }

    fn decode(file: &[u8], passphrase: Option<&[u8]>, path: &Path) -> Result<Self, AgentError> {
        let words: Vec<&str> = std::str::from_utf8(file).unwrap_or_default().split_whitespace().collect();
        let mut seed = Zeroizing::new([0; 32]);
        match words[..] {
            ["earnest-key", "1", "plain", text] | ["earnest-key", "1", "plain", text, _]
                if hex::decode_to_slice(text, &mut *seed).is_ok() => {}
            ["earnest-key", "1", "sealed", salt, nonce, sealed] => {
                // A seed and its tag.
                let Some(sealed) =
                    Sealed::parse([salt, nonce, sealed]).filter(|_| sealed.len() == 2 * (32 + 16))
                else {
                    return Err(AgentError::BadKeyFile(path.into()));
                };
                let opened = sealed.open(passphrase.ok_or(AgentError::NeedsPassphrase)?);
                seed.copy_from_slice(&opened.ok_or(AgentError::WrongPassphrase)?);
            }
            _ => return Err(AgentError::BadKeyFile(path.into())),
        }
        let identity = Self(SigningKey::from_bytes(&seed));
        match words[..] {
            [_, _, "plain", _, public]
                if !public.eq_ignore_ascii_case(&hex::encode(identity.public_key())) =>
            {
                Err(AgentError::DamagedKey(path.into()))
            }
            _ => Ok(identity),
        }
    }

    /// The key that has this seed.
    #[cfg(any(test, feature = "simulation"))]
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The party's public key, which is also its account on the bundled chains.
    pub fn public_key(&self) -> [u8; 32] {
        self.0.verifying_key().to_bytes()
    }

    /// The key that signs transactions.
    pub fn signing_key(&self) -> &SigningKey {
        &self.0
    }

    /// The secret for one key of one deal. None need be stored, and the agent signs no two deals
    /// with one draft, so none recurs.
    pub fn secret(&self, draft_hash: &[u8; 32], key: Key) -> Zeroizing<[u8; 32]> {
        let hasher = Sha256::new().chain_update(b"earnest/v1/secret").chain_update(self.0.as_bytes());
        Zeroizing::new(
            hasher.chain_update(draft_hash).chain_update((key as u64).to_be_bytes()).finalize().into(),
        )
    }

    pub(crate) fn hashlock(&self, draft_hash: &[u8; 32], key: Key) -> [u8; 32] {
        sha256(&*self.secret(draft_hash, key))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_sealed_key_opens_with_its_passphrase_alone() {
        let dir = tempfile::tempdir().unwrap();
        let home = Home::open(dir.path()).unwrap();
        let made = Identity::create(&home, Some(b"open sesame")).unwrap();
        assert!(
            !std::fs::read_to_string(dir.path().join(FILE))
                .unwrap()
                .contains(&hex::encode(made.0.as_bytes()))
        );
        assert_eq!(Identity::open(&home, Some(b"open sesame")).unwrap().public_key(), made.public_key());
        assert!(matches!(Identity::open(&home, Some(b"open barley")), Err(AgentError::WrongPassphrase)));
        assert!(matches!(Identity::open(&home, None), Err(AgentError::NeedsPassphrase)));
        assert!(matches!(Identity::create(&home, None), Err(AgentError::KeyExists(_))));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_malformed_key_file_is_no_key(head in 0..3usize, tail in prop::collection::vec(any::<u8>(), 0..200)) {
            let file = [["", "earnest-key 1 plain ", "earnest-key 1 sealed "][head].as_bytes(), &tail].concat();
            prop_assert!(matches!(Identity::decode(&file, Some(b"x"), Path::new(FILE)), Err(AgentError::BadKeyFile(_))));
        }
    }
}
