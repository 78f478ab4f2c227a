//! The keys that follow from a phrase.
//!
//! Coins are at BIP 84's paths, where any wallet looks for them. Each deal has a key of its own, hardened, below
//! `m/2105'/COIN'/1'` at a path that is cut from the deal's nonce. That public key is the party's account in the
//! terms, and tells nothing of its coins or of its other deals.
//!
//! Stored deals may name the branch `m/2105'/COIN'/0'` as the account, with the key at a path cut from the deal's id.

use std::str::FromStr;

use bitcoin::{
    CompressedPublicKey, Network, NetworkKind, PublicKey, ScriptBuf,
    bip32::{ChainCode, ChildNumber, DerivationPath, Fingerprint, Xpriv, Xpub},
    hashes::{Hash, HashEngine, Hmac, HmacEngine, sha512},
    secp256k1::{self, All, Secp256k1, SecretKey},
};
use earnest_core::{Agreement, ContractId, DealId, Party};
use miniscript::{
    Descriptor, DescriptorPublicKey, ForEachKey,
    descriptor::{DescriptorSecretKey, KeyMap, SinglePriv},
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::Error;

const COINS: u32 = 84;
const DEALS: u32 = 2105;
/// The branches below [`DEALS`].
const BY_ID: u32 = 0;
const BY_TAG: u32 = 1;
const FOR_HASHING: u32 = 2;
/// Each takes 31 bits of a deal's id.
const DEAL_LEVELS: usize = 5;

pub(crate) static SECP: std::sync::LazyLock<Secp256k1<All>> = std::sync::LazyLock::new(Secp256k1::new);

/// The path of a deal's key. It is short, since a lock's hint must hold it.
pub(crate) type Tag = [u8; 6];

/// Which of the wallet's addresses.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Place {
    pub(crate) is_change: bool,
    pub(crate) index: u32,
}

/// All the keys of one phrase on one network.
pub struct Keys {
    master: Xpriv,
    pub(crate) network: Network,
    by_id: Xpriv,
    by_tag: Xpriv,
    for_hashing: Xpriv,
    /// Those of the receiving addresses, and of those for change.
    keychains: [(Xpriv, Xpub); 2],
    coins: Xpub,
}

impl Drop for Keys {
    fn drop(&mut self) {
        let keychains = self.keychains.iter_mut().map(|(private, _)| private);
        for key in [&mut self.master, &mut self.by_id, &mut self.by_tag, &mut self.for_hashing]
            .into_iter()
            .chain(keychains)
        {
            key.private_key.non_secure_erase();
        }
    }
}

/// A party's key in one deal.
#[derive(Clone)]
pub struct DealKey {
    /// The private key.
    pub secret: SecretKey,
    pub(crate) public: PublicKey,
    /// A key that is cut from the deal's id has none.
    pub(crate) tag: Option<Tag>,
    path: DerivationPath,
}

fn hardened(indices: &[u32]) -> DerivationPath {
    indices.iter().map(|&index| ChildNumber::Hardened { index }).collect()
}

fn branch(purpose: u32, network: Network, account: u32) -> DerivationPath {
    hardened(&[purpose, u32::from(network != Network::Bitcoin), account])
}

fn deal_path(deal: DealId) -> DerivationPath {
    let words = deal.0.as_chunks().0.iter().take(DEAL_LEVELS);
    words.map(|word| ChildNumber::Normal { index: u32::from_be_bytes(*word) >> 1 }).collect()
}

/// A party's key in a deal, from its account. `None` if that is no account.
pub(crate) fn public_key_in(deal: DealId, account: &[u8]) -> Option<PublicKey> {
    let (key, chain_code) = account.split_at_checked(33)?;
    let public_key = secp256k1::PublicKey::from_slice(key).ok()?;
    if chain_code.is_empty() {
        return Some(public_key.into());
    }
    let branch = Xpub {
        network: NetworkKind::Main,
        depth: 0,
        parent_fingerprint: Default::default(),
        child_number: ChildNumber::Normal { index: 0 },
        public_key,
        chain_code: ChainCode::try_from(chain_code).ok()?,
    };
    Some(branch.derive_pub(&SECP, &deal_path(deal)).ok()?.public_key.into())
}

impl Keys {
    pub(crate) fn new(seed: &[u8], network: Network) -> Result<Self, Error> {
        let master = Xpriv::new_master(network, seed).map_err(Error::unbuildable)?;
        let derive = |path: DerivationPath| master.derive_priv(&SECP, &path).map_err(Error::unbuildable);
        let keychain = |index| {
            let private = derive(branch(COINS, network, 0).child(ChildNumber::Normal { index }))?;
            Ok::<_, Error>((private, Xpub::from_priv(&SECP, &private)))
        };
        Ok(Self {
            by_id: derive(branch(DEALS, network, BY_ID))?,
            by_tag: derive(branch(DEALS, network, BY_TAG))?,
            for_hashing: derive(branch(DEALS, network, FOR_HASHING))?,
            keychains: [keychain(0)?, keychain(1)?],
            coins: Xpub::from_priv(&SECP, &derive(branch(COINS, network, 0))?),
            master,
            network,
        })
    }

    /// A hash that only the phrase's owner can work out.
    pub(crate) fn private_hash(&self, parts: &[&[u8]]) -> [u8; 64] {
        let mut engine = HmacEngine::<sha512::Hash>::new(self.for_hashing.private_key.as_ref());
        parts.iter().for_each(|part| engine.input(part));
        Hmac::from_engine(engine).to_byte_array()
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.master.fingerprint(&SECP)
    }

    /// What names the wallet as a whole: a branch's public key, and then its chain code.
    pub fn account(&self) -> Vec<u8> {
        let branch = Xpub::from_priv(&SECP, &self.by_id);
        [&branch.public_key.serialize()[..], branch.chain_code.as_bytes()].concat()
    }

    /// What terms with this nonce call this party.
    pub fn account_in(&self, nonce: &[u8; 32]) -> Vec<u8> {
        self.key_for(nonce).map_or(Vec::new(), |key| key.public.to_bytes())
    }

    fn key_for(&self, nonce: &[u8; 32]) -> Option<DealKey> {
        self.tagged_key(*self.private_hash(&[b"tag", nonce]).first_chunk()?)
    }

    fn deal_key(
        &self,
        (account, root): (u32, &Xpriv),
        path: DerivationPath,
        tag: Option<Tag>,
    ) -> Option<DealKey> {
        let secret = root.derive_priv(&SECP, &path).ok()?.private_key;
        let path = branch(DEALS, self.network, account).extend(path);
        Some(DealKey { secret, public: secret.public_key(&SECP).into(), tag, path })
    }

    pub(crate) fn tagged_key(&self, tag @ [a, b, c, d, e, f]: Tag) -> Option<DealKey> {
        let path = hardened(&[u32::from_be_bytes([0, a, b, c]), u32::from_be_bytes([0, d, e, f])]);
        self.deal_key((BY_TAG, &self.by_tag), path, Some(tag))
    }

    /// The party that this wallet is on a contract's chain, with its key there.
    pub fn key_in(&self, terms: &Agreement, contract: ContractId) -> Option<(Party, DealKey)> {
        let party_with =
            |account: &[u8]| terms.party_with_account(terms.rules.sites().get(contract)?.chain, account);
        let key = self.key_for(&terms.nonce)?;
        match party_with(&key.public.to_bytes()) {
            Some(party) => Some((party, key)),
            None => party_with(&self.account()).zip(self.deal_key(
                (BY_ID, &self.by_id),
                deal_path(terms.id()),
                None,
            )),
        }
    }

    pub(crate) fn coin_key(&self, Place { is_change, index }: Place) -> Result<SecretKey, Error> {
        let key =
            self.keychains[usize::from(is_change)].0.derive_priv(&SECP, &[ChildNumber::Normal { index }]);
        Ok(key.map_err(Error::unbuildable)?.private_key)
    }

    /// The script of a receiving address, or of one for change.
    pub fn script(&self, is_change: bool, index: u32) -> Result<ScriptBuf, Error> {
        let key = self.keychains[usize::from(is_change)].1.ckd_pub(&SECP, ChildNumber::Normal { index });
        Ok(ScriptBuf::new_p2wpkh(
            &CompressedPublicKey(key.map_err(Error::unbuildable)?.public_key).wpubkey_hash(),
        ))
    }

    fn origin(&self, path: &DerivationPath) -> String {
        format!("[{}/{path}]", self.fingerprint())
    }

    /// Where a deal's key comes from, as a descriptor writes it before the key.
    pub(crate) fn origin_of(&self, key: &DealKey) -> String {
        self.origin(&key.path)
    }

    /// The public descriptors of the receiving addresses, and of those for change.
    pub fn descriptors(&self) -> [String; 2] {
        let origin = self.origin(&branch(COINS, self.network, 0));
        [0, 1].map(|keychain| format!("wpkh({origin}{}/{keychain}/*)", self.coins))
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
        let is_below = |account| path.as_ref().starts_with(branch(DEALS, self.network, account).as_ref());
        let is_deals = is_below(BY_ID) || is_below(BY_TAG);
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
        let expected =
            ["bc1qcr8te4kr609gcawutmrza0j4xv80jy8z306fyu", "bc1q8c6fshw2dlwun7ekn9qwf37cu2rn755upcp6el"];
        for ((descriptor, is_change), expected) in
            keys().descriptors().iter().zip([false, true]).zip(expected)
        {
            let first = Descriptor::<DescriptorPublicKey>::from_str(descriptor)
                .unwrap()
                .at_derivation_index(0)
                .unwrap();
            assert_eq!(first.address(Network::Bitcoin).unwrap().to_string(), expected);
            assert_eq!(first.script_pubkey(), keys().script(is_change, 0).unwrap());
        }
    }

    #[test]
    fn each_deal_has_a_hardened_key_of_its_own() {
        let keys = keys();
        let accounts =
            [1, 2].map(|byte| {
                let (account, key) = (keys.account_in(&[byte; 32]), keys.key_for(&[byte; 32]).unwrap());
                assert!(key.path.into_iter().all(ChildNumber::is_hardened) && account.len() == 33);
                assert_eq!(public_key_in(DealId([9; 32]), &account), Some(key.public));
                let unlocked =
                    keys.unlock(&format!("wpkh({}{})", keys.origin_of(&key), key.public)).unwrap().unwrap();
                assert!(unlocked.starts_with(&format!(
                    "wpkh({})#",
                    bitcoin::PrivateKey::new(key.secret, Network::Bitcoin)
                )));
                account
            });
        assert_ne!(accounts[0], accounts[1]);
        assert_eq!(public_key_in(DealId([1; 32]), &[7; 65]), None);
    }
}
