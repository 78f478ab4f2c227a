//! Keys, nodes and agents in a sandbox. Each is named by its data folder.

use earnest_service::{Dialler, Token};
use serde_json::{Value, json};

use crate::{Daemon, Member, Pace, RunError, Sandbox};

const ANY_PORT: &str = "127.0.0.1:0";

impl Sandbox {
    /// Makes an agent's key in a process of its own, so that this one never holds it. Returns the public key.
    pub async fn make_key(&self, data: &str) -> Result<String, RunError> {
        let mut keygen = self.spawn("making a key", ["keygen", "--json", "--data", data]).await?;
        keygen.exited().await;
        Ok(keygen.told("key").into())
    }

    /// Starts a node on a free port. `genesis` has the fields of a genesis file.
    pub async fn start_node(&self, data: &str, genesis: &Value, pace: Pace) -> Result<Daemon, RunError> {
        let file = format!("{data}.toml");
        self.write_toml(&file, genesis)?;
        let args = ["chain-node", "--supervised", "--listen", ANY_PORT, "--genesis", &file, "--data", data];
        let what = format!("the node of {}", genesis["name"].as_str().unwrap_or(data));
        self.spawn(&what, args.into_iter().chain((pace == Pace::Lockstep).then_some("--manual"))).await
    }

    /// Starts an agent that obeys deviations: on free ports, or on those of the `previous` one in its
    /// folder. `config` is a table with the other fields of its configuration.
    pub async fn start_agent(
        &self,
        data: &str,
        config: &Value,
        previous: Option<&Daemon>,
        flags: &[&str],
    ) -> Result<Daemon, RunError> {
        let port = |field| json!({ "address": previous.map_or(ANY_PORT, |agent| agent.address(field)) });
        let mut fields = config.as_object().cloned().unwrap_or_default();
        let place = [("data", data.into()), ("control", port("control")), ("listen", port("peer"))];
        fields.extend(place.map(|(name, value)| (name.into(), value)));
        let file = format!("{data}.toml");
        self.write_toml(&file, &fields.into())?;
        let args = ["party-agent", "--supervised", "--allow-deviations", "--config", &file];
        let what = format!("{}'s agent", config["name"].as_str().unwrap_or(data));
        self.spawn(&what, args.iter().chain(flags)).await
    }

    /// Connects to an agent that [`Sandbox::start_agent`] has started.
    pub fn member(&self, name: &str, data: &str, agent: &Daemon) -> Result<Member, RunError> {
        let token = Token::read(&self.path(data).join("control.token"))?;
        let client = Dialler::new(agent.told("control"), None)?.agent(&token);
        Ok(Member { name: name.into(), client, peer_url: agent.told("peer").into() })
    }
}
