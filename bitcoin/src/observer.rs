//! The balances of wallets that are not the client's own, for whoever judges a rehearsal.

use std::{collections::BTreeSet, sync::Mutex};

use bitcoin::Amount;
use earnest_service::lock;

use crate::{Error, client::Client, wallet::keys::Keys};

#[derive(Default)]
pub(crate) struct Audited {
    wallets: Vec<Keys>,
    /// Those of the deals that have been tracked, since each names the wallets by other accounts.
    nonces: Mutex<BTreeSet<[u8; 32]>>,
}

impl Audited {
    pub(crate) fn add(&mut self, keys: Keys) {
        self.wallets.push(keys);
    }

    pub(crate) fn note_deal(&self, nonce: [u8; 32]) {
        lock(&self.nonces).extend((!self.wallets.is_empty()).then_some(nonce));
    }

    /// What the node's unspent outputs hold for an account, whatever its agent says.
    pub(crate) async fn balance(&self, client: &Client, account: &[u8]) -> Result<Amount, Error> {
        let is_named = |keys: &&Keys| {
            keys.account() == account
                || lock(&self.nonces).iter().any(|nonce| keys.account_in(nonce) == account)
        };
        let keys = self
            .wallets
            .iter()
            .find(is_named)
            .ok_or_else(|| Error::unfit("that account's wallet is not known"))?;
        let coins = client.node.scan(&keys.descriptors(), client.settings.addresses).await?.unspents;
        let sum = coins.iter().try_fold(Amount::ZERO, |sum, coin| sum.checked_add(coin.amount));
        sum.ok_or(Error::Malformed { method: "scantxoutset", why: "its amounts overflow".into() })
    }
}
