//! An account's key: kept in a standard encrypted keystore file, and used to sign transactions.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope, TxLegacy};
use alloy_eips::eip2718::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, Signature};
use k256::ecdsa::SigningKey;
use rand_core::OsRng;
use zeroize::Zeroizing;

use crate::key::keystore::{self, Keystore};
use crate::send::fees::Bid;
use crate::{Error, Message};

/// The key of one EVM account.
#[derive(Clone)]
pub struct Wallet {
    key: SigningKey,
    address: Address,
}

/// A transaction that lacks only its signature.
#[derive(Clone, Debug)]
pub(crate) struct Draft {
    pub(crate) chain_id: u64,
    pub(crate) nonce: u64,
    pub(crate) gas_limit: u64,
    pub(crate) bid: Bid,
    pub(crate) message: Message,
}

impl Wallet {
    /// A fresh key from the operating system's randomness.
    pub fn generate() -> Self {
        Self::new(SigningKey::random(&mut OsRng))
    }

    /// The key that these bytes are.
    pub fn from_bytes(secret: &[u8; 32]) -> Result<Self, Error> {
        SigningKey::from_slice(secret).map(Self::new).map_err(Error::Signing)
    }

    fn new(key: SigningKey) -> Self {
        Self { address: Address::from_private_key(&key), key }
    }

    /// The account that this key controls.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Decrypts a version 3 keystore file, as geth, ethers.js and `cast wallet` write them.
    pub fn open(path: &Path, password: &str) -> Result<Self, Error> {
        let fail = |reason: String| Error::Keystore { path: path.to_owned(), reason };
        let text = fs::read(path).map_err(|error| fail(error.to_string()))?;
        let keystore = Keystore::parse(&text).map_err(fail)?;
        let secret = keystore
            .decrypt(password)
            .or_else(|_| {
                // It may have been made with a password file's byte-order mark.
                keystore.decrypt(&Zeroizing::new(format!("\u{feff}{password}")))
            })
            .map_err(|reason| fail(reason.into()))?;
        // This also takes the short keys of early geth, which left out leading zeros.
        let key = SigningKey::from_slice(&secret).map_err(|_| fail("it holds no secp256k1 key".into()))?;
        let wallet = Self::new(key);
        if keystore.address().is_some_and(|stated| stated != wallet.address) {
            return Err(fail("it is damaged: its key is not that of its address".into()));
        }
        Ok(wallet)
    }

    /// Encrypts the key into a new file that only its owner can read. Never overwrites a file.
    pub fn save(&self, path: &Path, password: &str) -> Result<(), Error> {
        self.write(path, password, keystore::STANDARD_COST)
    }

    /// As [`Wallet::save`], for keys in tests: the file opens 64 times faster, and so do guesses at its password.
    pub fn save_light(&self, path: &Path, password: &str) -> Result<(), Error> {
        self.write(path, password, keystore::LIGHT_COST)
    }

    fn write(&self, path: &Path, password: &str, cost: u32) -> Result<(), Error> {
        let fail = |reason: String| Error::Keystore { path: path.to_owned(), reason };
        let secret = Zeroizing::new(<[u8; 32]>::from(self.key.to_bytes()));
        let document =
            keystore::encrypt(&secret, self.address, password, cost).map_err(|reason| fail(reason.into()))?;
        let write = || {
            let mut file = File::options().mode(0o600).write(true).create_new(true).open(path)?;
            file.write_all(document.as_bytes())?;
            file.sync_all()
        };
        write().map_err(|error| fail(error.to_string()))
    }

    /// The signed transaction, as `eth_sendRawTransaction` takes it.
    pub(crate) fn sign(&self, draft: &Draft) -> Result<Bytes, Error> {
        let Draft { chain_id, nonce, gas_limit, bid, .. } = *draft;
        let (to, value, input) = (draft.message.to.into(), draft.message.value, draft.message.data.clone());
        let envelope: TxEnvelope = match bid.tip {
            Some(tip) => {
                let transaction = TxEip1559 {
                    chain_id,
                    nonce,
                    gas_limit,
                    max_fee_per_gas: bid.max,
                    max_priority_fee_per_gas: tip,
                    to,
                    value,
                    input,
                    ..TxEip1559::default()
                };
                let signature = self.sign_hash(transaction.signature_hash())?;
                transaction.into_signed(signature).into()
            }
            None => {
                let chain_id = Some(chain_id);
                let transaction =
                    TxLegacy { chain_id, nonce, gas_price: bid.max, gas_limit, to, value, input };
                let signature = self.sign_hash(transaction.signature_hash())?;
                transaction.into_signed(signature).into()
            }
        };
        Ok(envelope.encoded_2718().into())
    }

    fn sign_hash(&self, hash: B256) -> Result<Signature, Error> {
        self.key.sign_prehash_recoverable(hash.as_slice()).map(Signature::from).map_err(Error::Signing)
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::{U256, hex};

    use super::*;

    #[test]
    fn a_saved_key_opens_only_with_its_password_and_is_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("alice.json");
        let wallet = Wallet::generate();
        wallet.save_light(&path, "open sesame").unwrap();

        assert!(Wallet::generate().save_light(&path, "other").is_err());
        assert_eq!(Wallet::open(&path, "open sesame").unwrap().address(), wallet.address());
        assert!(Wallet::open(&path, "guess").err().unwrap().to_string().ends_with("wrong password"));
        assert!(!fs::read_to_string(&path).unwrap().contains(&hex::encode(wallet.key.to_bytes())));
    }

    #[test]
    fn a_new_keystore_has_the_fields_and_the_strength_of_geths() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("alice.json");
        let wallet = Wallet::generate();
        wallet.save(&path, "open sesame").unwrap();

        let saved: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        assert_eq!(saved["address"], hex::encode(wallet.address()));
        assert_eq!(["n", "r", "p"].map(|name| &saved["crypto"]["kdfparams"][name]), [262_144, 8, 1]);
        let groups: Vec<_> = saved["id"].as_str().unwrap().split('-').map(str::len).collect();
        assert_eq!(groups, [8, 4, 4, 4, 12]);
    }

    #[test]
    fn keystores_of_other_programs_open() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("keystores");
        for (name, password) in [
            ("earnest-0.1.json", "sesame"),
            ("ethers.json", "sesame"),
            // ethers.js normalises the password, and here the accent is typed apart from its letter.
            ("ethers-accented.json", "se\u{301}same"),
            ("pbkdf2-short-key.json", "sesame"),
        ] {
            let wallet = Wallet::open(&folder.join(name), password).unwrap();
            let addresses = fs::read_to_string(folder.join("README.md")).unwrap();
            assert!(addresses.contains(&format!("| `{name}` | `{}` |", wallet.address())), "{name}");
        }
    }

    #[test]
    fn a_damaged_keystore_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("alice.json");
        Wallet::generate().save_light(&path, "").unwrap();
        let sound: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();

        for (field, value) in [
            ("/crypto/kdfparams/dklen", 16.into()),
            ("/crypto/kdfparams/n", (1_u32 << 31).into()),
            ("/crypto/cipherparams/iv", "00".into()),
            ("/crypto/cipherparams/iv", "00".repeat(16).into()),
            ("/crypto/kdfparams/r", 0.into()),
            ("/crypto/kdfparams/p", 0.into()),
            ("/crypto/kdfparams/n", 1.into()),
            ("/crypto", serde_json::Value::Null),
        ] {
            let mut damaged = sound.clone();
            *damaged.pointer_mut(field).unwrap() = value;
            fs::write(&path, damaged.to_string()).unwrap();
            assert!(matches!(Wallet::open(&path, ""), Err(Error::Keystore { .. })), "{field}");
        }
    }

    #[test]
    fn a_legacy_transaction_is_signed_as_in_the_example_of_eip_155() {
        let wallet = Wallet::new(SigningKey::from_slice(&[0x46; 32]).unwrap());
        let to = Some(Address::repeat_byte(0x35));
        let message = Message { to, value: U256::from(10_u64.pow(18)), data: Bytes::new() };
        let bid = Bid { max: 20_000_000_000, tip: None };
        let signed = wallet.sign(&Draft { chain_id: 1, nonce: 9, gas_limit: 21_000, bid, message }).unwrap();
        assert!(signed.ends_with(&hex!("67cbe9d8997f761aecb703304b3800ccf555c9f3dc64214b297fb1966a3b6d83")));
    }
}
