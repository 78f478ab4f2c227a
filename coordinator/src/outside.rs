//! A chain that a rehearsal uses but does not start.

use std::sync::Arc;

use earnest_core::Amount;
use earnest_link::Chain;
use serde_json::Value;

use crate::{Member, RunError};

/// A chain that runs already, and on which the parties are funded.
pub struct Outside {
    /// Its name in the deal.
    pub name: String,
    /// The client through which the coordinator watches and settles.
    pub observer: Arc<dyn Chain>,
    /// For each party, the chain's table in its agent's configuration.
    pub tables: Vec<Value>,
}

impl Outside {
    /// Reads each member's balances, once its agent relies on the chain.
    pub(crate) async fn balances(&self, members: &[Member]) -> Result<Vec<Vec<Amount>>, RunError> {
        let mut balances = Vec::new();
        for member in members {
            member.sync(&[(self.name.clone(), 0)]).await?;
            let chain = member.status().await?.chains.into_iter().find(|chain| chain.name == self.name);
            let account = chain.and_then(|chain| hex::decode(chain.account).ok());
            let account =
                account.ok_or_else(|| RunError::Missing { what: "chain", name: self.name.clone() })?;
            let own = self.observer.balances(&account).await.map_err(RunError::chain(&self.name))?;
            balances.push(own.into_iter().map(|balance| balance.total).collect());
        }
        Ok(balances)
    }
}
