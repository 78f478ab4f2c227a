//! Reads the configuration again while the agent runs.

use std::{path::Path, sync::Arc};

use earnest_service::CancellationToken;
use tokio::signal::unix::Signal;

use super::lookup::elsewhere;
use crate::{
    Config,
    driver::{handle::Handle, peers::Peers},
    engine::messages::Request,
    offers::policy::review,
    refusal::Refusal,
};

/// The file that an agent was configured from. An agent that has one can reload it, and backs it up.
pub trait ConfigFile: Send + Sync + 'static {
    /// Reads the file again. The result also names each setting that has changed and needs a restart.
    fn read(&self) -> Result<(Config, Vec<String>), String>;

    /// Notes that what was last read is now in force.
    fn adopt(&self);

    /// Writes into a backup's folder a configuration that runs from there, and every file that it names but
    /// the passwords.
    fn copy_into(&self, folder: &Path) -> Result<(), String>;
}

#[derive(Clone)]
pub(crate) struct Reloader {
    pub(crate) handle: Handle,
    pub(crate) peers: Arc<Peers>,
    pub(crate) file: Option<Arc<dyn ConfigFile>>,
}

impl Reloader {
    /// Puts the file's peers, policy and limits in force, and returns its warnings.
    pub(crate) async fn reload(&self) -> Result<Vec<String>, Refusal> {
        let result = self.try_reload().await;
        match &result {
            Ok(warnings) => {
                tracing::info!("the configuration's peers, policy and limits were read again");
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            }
            Err(refusal) => tracing::error!("{refusal}"),
        }
        result
    }

    async fn try_reload(&self) -> Result<Vec<String>, Refusal> {
        let bad = |why: String| Refusal::bad(format!("{why}\nThe old configuration stays in force."));
        let file = self.file.clone().ok_or_else(|| Refusal::bad("this agent was not started from a file"))?;
        let read = file.clone();
        let (config, unapplied) = elsewhere(move || read.read()).await?.map_err(bad)?;
        let checked = config.clone();
        let check = move |machine: &crate::machine::Machine| {
            checked.check_with(machine.agent.chains.iter().map(|chain| &chain.name[..]))?;
            review::check(&checked, &machine.agent.chains)
        };
        self.handle.read(check).await?.map_err(|error| bad(error.to_string()))?;
        let peers = Peers::new(&config);
        for address in config.peers.values().filter_map(|peer| peer.address.as_ref()) {
            peers.check(address).map_err(|error| bad(error.to_string()))?;
        }
        self.peers.configure(&config);
        self.handle.ask(Request::Reload(Box::new(config))).await?;
        file.adopt();
        Ok(unapplied
            .iter()
            .map(|setting| format!("the change to `{setting}` takes effect at the next start"))
            .collect())
    }

    /// Reloads at each SIGHUP, until the agent stops.
    pub(crate) async fn heed_hangups(self, hangups: Option<Signal>, shutdown: CancellationToken) {
        let Some(mut hangups) = hangups else { return };
        while let Some(Some(())) = shutdown.run_until_cancelled(hangups.recv()).await {
            let _logged = self.reload().await;
        }
    }
}
