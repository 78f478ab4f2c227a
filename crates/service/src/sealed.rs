//! A secret under a passphrase: XChaCha20-Poly1305, keyed by Argon2id (64 MiB, 3 passes, 1 lane).

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, aead::Aead};
use hex::FromHex;
use zeroize::Zeroizing;

use crate::{ServiceError, random};

/// It is written as three words of hex: the salt, the nonce and the ciphertext.
pub struct Sealed {
    salt: [u8; 16],
    nonce: [u8; 24],
    ciphertext: Vec<u8>,
}

fn cipher(passphrase: &[u8], salt: &[u8; 16]) -> Option<XChaCha20Poly1305> {
    let mut key = Zeroizing::new([0; 32]);
    let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, Params::new(64 << 10, 3, 1, Some(32)).ok()?);
    argon.hash_password_into(passphrase, salt, &mut *key).ok()?;
    XChaCha20Poly1305::new_from_slice(&*key).ok()
}

impl Sealed {
    /// Encrypts a secret. `None` if the passphrase cannot serve as one.
    pub fn new(secret: &[u8], passphrase: &[u8]) -> Result<Option<Self>, ServiceError> {
        let (salt, nonce) = (random::<16>()?, random::<24>()?);
        let ciphertext =
            cipher(passphrase, &salt).and_then(|cipher| cipher.encrypt(&nonce.into(), secret).ok());
        Ok(ciphertext.map(|ciphertext| Self { salt, nonce, ciphertext }))
    }

    /// Reads the three words.
    pub fn parse([salt, nonce, ciphertext]: [&str; 3]) -> Option<Self> {
        let (salt, nonce) = FromHex::from_hex(salt).ok().zip(FromHex::from_hex(nonce).ok())?;
        Some(Self { salt, nonce, ciphertext: hex::decode(ciphertext).ok()? })
    }

    /// The secret, unless the passphrase is wrong or the words were damaged. Some were sealed under their
    /// passphrase with the byte-order mark of its file in front, so that is tried too.
    pub fn open(&self, passphrase: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let open = |mark: &str| {
            let cipher = cipher(&Zeroizing::new([mark.as_bytes(), passphrase].concat()), &self.salt)?;
            cipher.decrypt(&self.nonce.into(), &self.ciphertext[..]).ok()
        };
        open("").or_else(|| open("\u{feff}")).map(Zeroizing::new)
    }
}

impl fmt::Display for Sealed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&[&self.salt[..], &self.nonce, &self.ciphertext].map(hex::encode).join(" "))
    }
}
