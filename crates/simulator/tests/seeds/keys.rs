//! Each party's keys. They are the same in every run, so that they are worked out once.

use std::sync::OnceLock;

use bitcoin::{
    CompressedPublicKey, NetworkKind, ScriptBuf,
    bip32::{ChildNumber, DerivationPath, Xpriv, Xpub},
    secp256k1::Secp256k1,
};
use earnest_bitcoin::Phrase;
use earnest_core::sha256;
use earnest_evm::{Address, Wallet};
use earnest_party_agent::Identity;

const MOST_PARTIES: usize = 12;
/// On each of the wallet's two branches. No run uses so many.
const ADDRESSES: u32 = 60;

pub struct Keys {
    pub identity: Identity,
    pub account: Address,
    /// Its Bitcoin wallet by BIP 84, as any other program would find it. The receiving branch comes first.
    pub scripts: Vec<ScriptBuf>,
    secret: [u8; 32],
    words: String,
}

pub fn of(party: usize) -> &'static Keys {
    static KEYS: [OnceLock<Keys>; MOST_PARTIES] = [const { OnceLock::new() }; MOST_PARTIES];
    KEYS[party].get_or_init(|| {
        let [seed, secret, entropy] = [0, 1, 2].map(|purpose| sha256(&[party as u8, purpose]));
        let (phrase, secp) = (bip39::Mnemonic::from_entropy(&entropy).unwrap(), Secp256k1::new());
        let master = Xpriv::new_master(NetworkKind::Main, &phrase.to_seed("")).unwrap();
        let branch = |branch: u32| {
            let path: DerivationPath = format!("m/84'/0'/0'/{branch}").parse().unwrap();
            Xpub::from_priv(&secp, &master.derive_priv(&secp, &path).unwrap())
        };
        let script = |branch: Xpub, index| {
            let key = branch.ckd_pub(&secp, ChildNumber::Normal { index }).unwrap().public_key;
            ScriptBuf::new_p2wpkh(&CompressedPublicKey(key).wpubkey_hash())
        };
        let scripts = [0, 1].map(branch).map(|own| (0..ADDRESSES).map(move |index| script(own, index)));
        Keys {
            identity: Identity::from_seed(seed),
            account: Wallet::from_bytes(&secret).unwrap().address(),
            scripts: scripts.into_iter().flatten().collect(),
            words: phrase.to_string(),
            secret,
        }
    })
}

impl Keys {
    pub fn wallet(&self) -> Wallet {
        Wallet::from_bytes(&self.secret).unwrap()
    }

    pub fn phrase(&self) -> Phrase {
        Phrase::parse(&self.words).unwrap()
    }

    pub fn public(&self) -> String {
        hex::encode(self.identity.public_key())
    }
}
