//! An agent with no socket, file or thread, for the simulator. All else is as in any other agent.

pub mod disk;

use earnest_link::NamedChain;
use earnest_service::CancellationToken;
use tonic::service::Routes;

use crate::{
    AgentError, Config, Identity, Switches,
    agent::{Services, Surroundings},
    api::control::Random,
    driver::peers::Dial,
};

/// What stands in for the agent's machine. Its clock is the runtime's.
pub struct Host {
    /// Holds its database.
    pub disk: disk::SimDisk,
    /// Reaches its peers.
    pub dial: Dial,
    /// Its only source of chance.
    pub random: Random,
}

/// What the agent would serve.
pub struct Ports {
    /// For its user. It asks for no token.
    pub control: Routes,
    /// For other parties.
    pub peer: Routes,
}

/// Starts an agent on the current runtime, which must have one thread. It runs until that is dropped.
pub fn start(
    Host { disk, dial, random }: Host,
    config: Config,
    switches: Switches,
    identity: Identity,
    chains: Vec<NamedChain>,
) -> Result<Ports, AgentError> {
    config.check_with(chains.iter().map(|(name, _)| &name[..]))?;
    let around = Surroundings { disk: Box::new(disk), home: None, dial: Some(dial), random };
    let services = Services::start(around, config, switches, identity, chains, CancellationToken::new())?;
    let (control, peer) = services.into_routes(Ok);
    Ok(Ports { control, peer })
}
