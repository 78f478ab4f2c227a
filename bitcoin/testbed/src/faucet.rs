//! Pays out the rewards of the first blocks.

use std::{path::PathBuf, sync::atomic::Ordering};

use anyhow::{Context, Result};
use bitcoin::{
    Amount, EcdsaSighashType, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness,
    absolute::LockTime,
    consensus::encode,
    ecdsa,
    secp256k1::{Secp256k1, SecretKey},
    sighash::SighashCache,
    transaction::Version,
};
use earnest_bitcoin::{Phrase, probe::Keys};
use earnest_service::write_private;
use serde_json::{Value, json};

use crate::Node;

const KEY: [u8; 32] = [1; 32];
const FEE: Amount = Amount::from_sat(100_000);
const PASSWORD: &str = "for regtest alone";

pub(crate) fn descriptor() -> Result<String> {
    Ok(format!("wpkh({})", SecretKey::from_slice(&KEY)?.public_key(&Secp256k1::new())))
}

/// A wallet file in a node's folder.
pub struct Wallet {
    /// The file.
    pub path: PathBuf,
    /// Its keys.
    pub keys: Keys,
}

impl Node {
    /// Puts a payment of these outputs into the pool.
    pub async fn pay(&self, mut output: Vec<TxOut>) -> Result<()> {
        let (owed, mut rewards) = (output.iter().map(|own| own.value).sum::<Amount>() + FEE, Vec::new());
        let held = |rewards: &[(OutPoint, TxOut)]| rewards.iter().map(|(_, own)| own.value).sum::<Amount>();
        while held(&rewards) < owed + FEE {
            let block = self.block((self.spent_rewards.fetch_add(1, Ordering::Relaxed) + 1).into()).await;
            let reward = &block.context("the faucet has too few coins")?.txdata[0];
            rewards.push((OutPoint::new(reward.compute_txid(), 0), reward.output[0].clone()));
        }
        output
            .push(TxOut { value: held(&rewards) - owed, script_pubkey: rewards[0].1.script_pubkey.clone() });
        let input =
            rewards.iter().map(|(from, _)| TxIn { previous_output: *from, ..TxIn::default() }).collect();
        let mut payment = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };

        let (secp, key, mut hasher) =
            (Secp256k1::new(), SecretKey::from_slice(&KEY)?, SighashCache::new(&mut payment));
        for (place, (_, reward)) in rewards.iter().enumerate() {
            let hash = hasher.p2wpkh_signature_hash(
                place,
                &reward.script_pubkey,
                reward.value,
                EcdsaSighashType::All,
            )?;
            let signature = ecdsa::Signature::sighash_all(secp.sign_ecdsa(&hash.into(), &key));
            *hasher.witness_mut(place).context("no input")? =
                Witness::p2wpkh(&signature, &key.public_key(&secp));
        }
        self.call("sendrawtransaction", json!([encode::serialize_hex(&payment)])).await.map(drop)
    }

    /// Makes a wallet, and pays it these coins. They are its own once a block is made.
    pub async fn enrol(&self, name: &str, coins: &[Amount]) -> Result<Wallet> {
        let (phrase, path) = (Phrase::generate()?, self.path(&format!("{name}.wallet")));
        phrase.save(&path, PASSWORD)?;
        write_private(&self.path("password"), PASSWORD.as_bytes())?;
        let wallet = Wallet { path, keys: phrase.keys(Network::Regtest)? };
        let output = |(&value, index)| Ok(TxOut { value, script_pubkey: wallet.script(index)? });
        self.pay(coins.iter().zip(0..).map(output).collect::<Result<_>>()?).await?;
        Ok(wallet)
    }

    /// Takes a wallet that was made for another node.
    pub fn adopt(&self, path: PathBuf) -> Result<Wallet> {
        write_private(&self.path("password"), PASSWORD.as_bytes())?;
        Ok(Wallet { keys: Phrase::open(&path, PASSWORD)?.keys(Network::Regtest)?, path })
    }

    /// An agent's `bitcoin` table for this node, with every default.
    pub fn settings(&self, wallet: &Wallet) -> Value {
        json!({
            "url": self.url(), "network": "regtest", "cookie_file": self.path("regtest/.cookie"),
            "wallet": wallet.path, "password_file": self.path("password"), "addresses": 50,
        })
    }

    /// What the node's unspent outputs hold for a wallet.
    pub async fn balance(&self, wallet: &Wallet) -> Result<Amount> {
        let objects = wallet.keys.descriptors().map(|descriptor| json!({ "desc": descriptor, "range": 100 }));
        let scan = self.call("scantxoutset", json!(["start", objects])).await?;
        Ok(Amount::from_btc(scan["total_amount"].as_f64().context("no total")?)?)
    }
}

impl Wallet {
    /// The script of one of its receiving addresses.
    pub fn script(&self, index: u32) -> Result<ScriptBuf> {
        Ok(self.keys.script(false, index)?)
    }
}
