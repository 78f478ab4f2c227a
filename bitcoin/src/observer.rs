//! The balances of wallets that are not the client's own, for whoever judges a rehearsal.

use std::collections::BTreeMap;

use bitcoin::Amount;

use crate::{Error, client::Client, wallet::keys::Keys};

/// Each account's public descriptors.
#[derive(Default)]
pub(crate) struct Audited(BTreeMap<Vec<u8>, [String; 2]>);

impl Audited {
    pub(crate) fn add(&mut self, keys: &Keys) {
        self.0.insert(keys.account(), keys.descriptors());
    }

    /// What the node's unspent outputs hold for an account, whatever its agent says.
    pub(crate) async fn balance(&self, client: &Client, account: &[u8]) -> Result<Amount, Error> {
        let descriptors =
            self.0.get(account).ok_or_else(|| Error::unfit("that account's wallet is not known"))?;
        let coins = client.node.scan(descriptors, client.settings.addresses).await?.unspents;
        let sum = coins.iter().try_fold(Amount::ZERO, |sum, coin| sum.checked_add(coin.amount));
        sum.ok_or(Error::Malformed { method: "scantxoutset", why: "its amounts overflow".into() })
    }
}
