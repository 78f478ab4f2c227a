//! The keys that follow from a phrase.
//!
//! Coins are at BIP 84's paths, where any wallet looks for them. Each deal has a key of its own, below
//! `m/2105'/COIN'/0'` at a path that is cut from the deal's id. That branch's public key is the party's account in
//! the terms, so each party can work out the other's key, and learns nothing of its coins.

use std::str::FromStr;

use bdk_wallet::{
    KeychainKind,
    miniscript::{
        Descriptor, DescriptorPublicKey, ForEachKey,
        descriptor::{DescriptorSecretKey, KeyMap, SinglePriv},
    },
};
use bitcoin::{
    Network, NetworkKind, PublicKey,
    bip32::{ChainCode, ChildNumber, DerivationPath, Xpriv, Xpub},
    secp256k1::{self, All, Secp256k1, SecretKey},
};
use earnest_core::DealId;
use zeroize::Zeroizing;

use crate::Error;

const COINS: u32 = 84;
const DEALS: u32 = 2105;
/// Each takes 31 bits of a deal's id.
const DEAL_LEVELS: usize = 5;

pub(crate) static SECP: std::sync::LazyLock<Secp256k1<All>> = std::sync::LazyLock::new(Secp256k1::new);

/// All the keys of one phrase on one network.
pub struct Keys {
    pub(crate) master: Xpriv,
    pub(crate) network: Network,
    deals: Xpriv,
    coins: Xpub,
}

impl Drop for Keys {
    fn drop(&mut self) {
        self.master.private_key.non_secure_erase();
        self.deals.private_key.non_secure_erase();
    }
}

fn branch(purpose: u32, network: Network) -> DerivationPath {
    let coin = u32::from(network != Network::Bitcoin);
    [purpose, coin, 0].into_iter().map(|index| ChildNumber::Hardened { index }).collect()
}

fn deal_path(deal: DealId) -> DerivationPath {
    let words = deal.0.as_chunks().0.iter().take(DEAL_LEVELS);
    words.map(|word| ChildNumber::Normal { index: u32::from_be_bytes(*word) >> 1 }).collect()
}

/// A party's key in a deal, from its account. `None` if that is no account.
pub(crate) fn public_key_in(deal: DealId, account: &[u8]) -> Option<PublicKey> {
    let (key, chain_code) = account.split_last_chunk::<32>().filter(|(key, _)| key.len() == 33)?;
    let branch = Xpub {
        network: NetworkKind::Main,
        depth: 0,
        parent_fingerprint: Default::default(),
        child_number: ChildNumber::Normal { index: 0 },
        public_key: secp256k1::PublicKey::from_slice(key).ok()?,
        chain_code: ChainCode::from(chain_code),
    };
    Some(branch.derive_pub(&SECP, &deal_path(deal)).ok()?.public_key.into())
}

impl Keys {
    pub(crate) fn new(seed: &[u8], network: Network) -> Result<Self, Error> {
        let master = Xpriv::new_master(network, seed).map_err(Error::unbuildable)?;
        let derive =
            |purpose| master.derive_priv(&SECP, &branch(purpose, network)).map_err(Error::unbuildable);
        Ok(Self { deals: derive(DEALS)?, coins: Xpub::from_priv(&SECP, &derive(COINS)?), master, network })
    }

    /// What the terms call this party: the public key of its deals' branch, and then its chain code.
    pub fn account(&self) -> Vec<u8> {
        let branch = Xpub::from_priv(&SECP, &self.deals);
        [&branch.public_key.serialize()[..], branch.chain_code.as_bytes()].concat()
    }

    /// The private key in one deal.
    pub fn key_in(&self, deal: DealId) -> Result<SecretKey, Error> {
        Ok(self.deals.derive_priv(&SECP, &deal_path(deal)).map_err(Error::unbuildable)?.private_key)
    }

    fn origin(&self, path: &DerivationPath) -> String {
        format!("[{}/{path}]", self.master.fingerprint(&SECP))
    }

    /// Where the key of a deal comes from, as a descriptor writes it before the key.
    pub(crate) fn origin_in(&self, deal: DealId) -> String {
        self.origin(&branch(DEALS, self.network).extend(deal_path(deal)))
    }

    /// The public descriptor of the receiving addresses, or of those for change.
    pub fn descriptor(&self, keychain: KeychainKind) -> String {
        format!("wpkh({}{}/{}/*)", self.origin(&branch(COINS, self.network)), self.coins, keychain as u8)
    }

    pub(crate) fn descriptors(&self) -> [String; 2] {
        [KeychainKind::External, KeychainKind::Internal].map(|keychain| self.descriptor(keychain))
    }

    /// A descriptor with the private key for each deal's key of this phrase in it, if it has any.
    pub(crate) fn unlock(&self, descriptor: &str) -> Result<Option<Zeroizing<String>>, Error> {
        let descriptor = Descriptor::<DescriptorPublicKey>::from_str(descriptor.trim())
            .map_err(|error| Error::unfit(format!("that is no descriptor: {error}")))?;
        let mut secrets = KeyMap::new();
        descriptor.for_each_key(|key| {
            secrets.extend(self.secret_of(key).map(|secret| (key.clone(), secret)));
            true
        });
        Ok((!secrets.is_empty()).then(|| Zeroizing::new(descriptor.to_string_with_secret(&secrets))))
    }

    fn secret_of(&self, key: &DescriptorPublicKey) -> Option<DescriptorSecretKey> {
        let path = key.full_derivation_path()?;
        let is_deals = path.as_ref().starts_with(branch(DEALS, self.network).as_ref());
        let private = self.master.derive_priv(&SECP, &path).ok()?.to_priv();
        let public = key.clone().at_derivation_index(0).ok()?.derive_public_key(&SECP).ok()?;
        (is_deals && private.public_key(&SECP) == public)
            .then_some(DescriptorSecretKey::Single(SinglePriv { origin: None, key: private }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Phrase;

    fn keys() -> Keys {
        Phrase::parse(&("abandon ".repeat(11) + "about")).unwrap().keys(Network::Bitcoin).unwrap()
    }

    #[test]
    fn the_addresses_are_those_of_bip_84() {
        let first = |descriptor: String| {
            let descriptor = Descriptor::<DescriptorPublicKey>::from_str(&descriptor).unwrap();
            descriptor.at_derivation_index(0).unwrap().address(Network::Bitcoin).unwrap().to_string()
        };
        assert_eq!(
            keys().descriptors().map(first),
            ["bc1qcr8te4kr609gcawutmrza0j4xv80jy8z306fyu", "bc1q8c6fshw2dlwun7ekn9qwf37cu2rn755upcp6el"]
        );
    }

    #[test]
    fn each_deal_has_its_own_key_which_the_other_party_can_work_out() {
        let keys = keys();
        let public = [1, 2].map(|byte| {
            let deal = DealId([byte; 32]);
            let derived = public_key_in(deal, &keys.account()).unwrap();
            assert_eq!(derived.inner, keys.key_in(deal).unwrap().public_key(&SECP));
            let unlocked = keys.unlock(&format!("wpkh({}{derived})", keys.origin_in(deal))).unwrap().unwrap();
            let private = bitcoin::PrivateKey::new(keys.key_in(deal).unwrap(), Network::Bitcoin);
            assert!(unlocked.starts_with(&format!("wpkh({private})#")));
            derived
        });
        assert_ne!(public[0], public[1]);
        assert_eq!(public_key_in(DealId([1; 32]), &[7; 65]), None);
    }
}
