//! One agent's process: a runtime of its own, whose clock moves only when the run lets it.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use earnest_link::NamedChain;
use earnest_party_agent::{
    AgentError, Switches,
    simulation::{self, Host, disk::Survivors},
};
use earnest_service::lock;
use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};
use tonic::service::Routes;

use crate::{
    keys, peers,
    plan::{Plan, SUBJECT},
    settings, story,
    world::{Link, Shared},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Running,
    /// It does nothing, and its monotonic clock goes on.
    Paused,
    /// That clock stands still too, as when a laptop's lid is shut.
    Frozen,
}

pub struct Process {
    pub runtime: Runtime,
    pub control: Routes,
    pub clients: Vec<NamedChain>,
    pub state: State,
    link: Link,
    /// How far its clock is to jump when it next runs.
    skipped_ms: u64,
}

impl Process {
    pub fn start(world: &Shared, plan: &Plan, party: usize, seed: u64) -> Result<Self, AgentError> {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let disk = world.get().sites[party].disk.clone();
        let link = Link { world: world.clone(), party, epoch: disk.power_cuts() };
        let (rng, dialler) = (Mutex::new(Rng::with_seed(seed)), link.clone());
        let host = Host {
            disk,
            dial: Arc::new(move |address| peers::dial(&dialler, address)),
            random: Arc::new(move || Ok(std::array::from_fn(|_| lock(&rng).u8(..)))),
        };
        let switches = Switches { allow_deviations: party != SUBJECT, ..Switches::default() };
        story::set_party(party);
        let (clients, ports) = {
            let _inside = runtime.enter();
            let (clients, identity) = (settings::clients(plan, &link), keys::of(party).identity.clone());
            (
                clients.clone(),
                simulation::start(host, settings::config(plan, party), switches, identity, clients)?,
            )
        };
        world.get().sites[party].port = Some((runtime.handle().clone(), ports.peer));
        Ok(Self { runtime, control: ports.control, clients, state: State::Running, link, skipped_ms: 0 })
    }

    /// Lets time pass in which it does nothing.
    pub fn skip(&mut self, span_ms: u64) {
        self.skipped_ms += if self.state == State::Frozen { 0 } else { span_ms };
    }

    pub fn run(&mut self, span_ms: u64) {
        if self.state != State::Running {
            return self.skip(span_ms);
        }
        story::set_party(self.link.party);
        let skipped = Duration::from_millis(std::mem::take(&mut self.skipped_ms));
        self.runtime.block_on(async {
            if !skipped.is_zero() {
                tokio::time::advance(skipped).await;
            }
            tokio::time::sleep(Duration::from_millis(span_ms)).await;
        });
    }

    pub fn has_lost_power(&self) -> bool {
        self.link.world.get().sites[self.link.party].disk.power_cuts() != self.link.epoch
    }
}

/// It dies as by SIGKILL: its disk is gone before any task is dropped.
impl Drop for Process {
    fn drop(&mut self) {
        let port = {
            let site = &mut self.link.world.get().sites[self.link.party];
            site.disk.cut_power(Survivors::All);
            site.port.take()
        };
        drop(port);
    }
}
