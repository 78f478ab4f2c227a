//! Payouts that a contract could not deliver, shown wherever a user would take them for received.

use std::time::Duration;

use earnest_proto::agent::v1 as api;
use serde::Serialize;

use super::client::Agent;
use crate::output::{print_json, say};

/// A deal must still be shown while a chain is out of reach.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub(crate) struct Owed {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    owed: Vec<api::Owed>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    owed_unknown: Vec<String>,
}

impl Owed {
    pub(crate) async fn ask(agent: &mut Agent) -> Self {
        let unknown = |problem: String| api::GetOwedResponse { owed: Vec::new(), problems: vec![problem] };
        let found = match tokio::time::timeout(PATIENCE, agent.trader.get_owed(api::GetOwedRequest {})).await
        {
            Ok(Ok(found)) => found.into_inner(),
            Ok(Err(status)) => unknown(earnest_service::status_text(&status)),
            Err(_) => unknown("a chain does not answer".into()),
        };
        Self { owed: found.owed, owed_unknown: found.problems }
    }

    /// Prints a document, with these fields added.
    pub(crate) fn print_json_with(&self, document: &impl Serialize) {
        #[derive(Serialize)]
        struct Both<'a, T> {
            #[serde(flatten)]
            document: &'a T,
            #[serde(flatten)]
            owed: &'a Owed,
        }
        print_json(&Both { document, owed: self });
    }

    pub(crate) fn print(&self) {
        for api::Owed { chain, asset, amount, command } in &self.owed {
            say!("\nOwed, not received: {amount} {asset} on {chain}, which the contract could not deliver.");
            say!(
                "It has no deadline. To collect it, stop the agent while no deal is live, and run:\n  {command}"
            );
        }
        for problem in &self.owed_unknown {
            say!("\nCould not check that payouts were delivered: {problem}");
        }
    }
}
