//! The version 3 keystore format, known as Web3 Secret Storage.

use aes::cipher::{KeyIvInit, StreamCipher};
use alloy_primitives::{Address, B128, B256, Bytes, hex, keccak256};
use rand_core::{OsRng, RngCore};
use serde::Deserialize;
use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

/// scrypt's N as geth sets it, which takes 256 MiB.
pub(super) const STANDARD_COST: u32 = 1 << 18;
pub(super) const LIGHT_COST: u32 = 1 << 12;

/// Four times what the standard cost takes.
const MAX_SCRYPT_BYTES: u128 = 1 << 30;

const CIPHER: &str = "aes-128-ctr";
const UNSUPPORTED: &str = "its version, cipher or key derivation is not supported";

/// The cipher's key, and then the key of the check sum.
type Derived = Zeroizing<[u8; 32]>;

#[derive(Deserialize)]
pub(super) struct Keystore {
    version: u8,
    #[serde(default)]
    address: Value,
    crypto: Crypto,
}

#[derive(Deserialize)]
struct Crypto {
    cipher: String,
    cipherparams: CipherParams,
    ciphertext: Bytes,
    kdfparams: Derivation,
    mac: B256,
}

#[derive(Deserialize)]
struct CipherParams {
    iv: B128,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Derivation {
    Scrypt { dklen: u32, n: u32, r: u32, p: u32, salt: Bytes },
    Pbkdf2 { dklen: u32, c: u32, prf: String, salt: Bytes },
}

impl Derivation {
    /// Both functions give the same first 32 bytes whatever length is asked of them.
    fn derive(&self, password: &str) -> Result<Derived, &'static str> {
        let mut key = Derived::default();
        match *self {
            Self::Scrypt { dklen: 32.., n: n @ 2.., r, p, ref salt } => {
                let bytes = 128 * u128::from(r) * (u128::from(n) + u128::from(p));
                if !n.is_power_of_two() || bytes > MAX_SCRYPT_BYTES {
                    return Err(UNSUPPORTED);
                }
                let params = scrypt::Params::new(n.ilog2() as u8, r, p).map_err(|_| UNSUPPORTED)?;
                scrypt::scrypt(password.as_bytes(), salt, &params, &mut *key).map_err(|_| UNSUPPORTED)?;
            }
            Self::Pbkdf2 { dklen: 32.., c, ref prf, ref salt } if prf == "hmac-sha256" => {
                pbkdf2::pbkdf2::<hmac::Hmac<sha2::Sha256>>(password.as_bytes(), salt, c, &mut *key);
            }
            _ => return Err(UNSUPPORTED),
        }
        Ok(key)
    }
}

fn check_sum(key: &Derived, ciphertext: &[u8]) -> B256 {
    keccak256(Zeroizing::new([&key[16..], ciphertext].concat()))
}

/// Encrypts and decrypts alike.
fn apply_cipher(key: &Derived, iv: B128, text: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut text = Zeroizing::new(text.to_vec());
    ctr::Ctr128BE::<aes::Aes128>::new(key[..16].into(), &iv.0.into()).apply_keystream(&mut text);
    text
}

/// Programs disagree on the case of names: ethers.js writes `Crypto`.
fn with_lowercase_names(value: Value) -> Value {
    let Value::Object(fields) = value else { return value };
    fields.into_iter().map(|(name, value)| (name.to_lowercase(), with_lowercase_names(value))).collect()
}

impl Keystore {
    pub(super) fn parse(text: &[u8]) -> Result<Self, String> {
        let document = serde_json::from_slice(text).map(with_lowercase_names);
        document.and_then(serde_json::from_value).map_err(|error| format!("not a keystore: {error}"))
    }

    /// The account that the file says it holds.
    pub(super) fn address(&self) -> Option<Address> {
        self.address.as_str()?.parse().ok()
    }

    pub(super) fn decrypt(&self, password: &str) -> Result<Zeroizing<Vec<u8>>, &'static str> {
        let Crypto { cipher, cipherparams, ciphertext, kdfparams, mac } = &self.crypto;
        if self.version != 3 || cipher != CIPHER {
            return Err(UNSUPPORTED);
        }
        // geth takes a password as it was typed, and ethers.js normalises it first.
        let normalised = Zeroizing::new(password.nfkc().collect::<String>());
        let other_form = Some(normalised.as_str()).filter(|form| *form != password);
        for form in std::iter::once(password).chain(other_form) {
            let key = kdfparams.derive(form)?;
            if check_sum(&key, ciphertext) == *mac {
                return Ok(apply_cipher(&key, cipherparams.iv, ciphertext));
            }
        }
        Err("wrong password")
    }
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    OsRng.fill_bytes(&mut bytes);
    bytes
}

fn random_uuid() -> String {
    let mut bytes = random::<16>();
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group])).join("-")
}

/// The text of a keystore with geth's fields. `n` is scrypt's cost.
pub(super) fn encrypt(
    secret: &[u8; 32],
    address: Address,
    password: &str,
    n: u32,
) -> Result<String, &'static str> {
    let (dklen, r, p) = (32, 8, 1);
    let salt = random::<32>();
    let iv = B128::from(random::<16>());
    let key = Derivation::Scrypt { dklen, n, r, p, salt: salt.into() }.derive(password)?;
    let ciphertext = apply_cipher(&key, iv, secret);
    let document = json!({
        "version": 3,
        "id": random_uuid(),
        "address": hex::encode(address),
        "crypto": {
            "cipher": CIPHER,
            "cipherparams": { "iv": hex::encode(iv) },
            "ciphertext": hex::encode(&ciphertext),
            "kdf": "scrypt",
            "kdfparams": { "dklen": dklen, "n": n, "r": r, "p": p, "salt": hex::encode(salt) },
            "mac": hex::encode(check_sum(&key, &ciphertext)),
        },
    });
    Ok(document.to_string())
}
