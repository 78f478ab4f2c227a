//! The search, at each start, for deals in which the agent's key has played and which its disk lacks.
//!
//! It goes back to each chain's checkpoint. So the checkpoints stay where they are while anything that it has found
//! is not on disk, and a restart finds the same deals again.

use std::{collections::HashSet, sync::Arc};

use earnest_core::DealId;
use earnest_link::{ChainError, Checkpoint, FoundDeal};

use super::{
    chains::ChainIndex,
    messages::{Purpose, Recovered, Reply, Task, Ticket},
    state::AgentState,
    strays::Strays,
};
use crate::store::tables::{Change, RecordKey, id_in};

/// How long to wait before a search that failed is made again.
const PAUSE_MS: u64 = 5000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// To be asked from this moment on.
    Wanted {
        from_ms: u64,
    },
    /// `again` says that something has happened since that the answer may not show.
    Asked {
        again: bool,
    },
    Done,
}

struct ChainSurvey {
    /// The last block that the disk knew of. A deal that it lacks was played after that.
    after: Option<u64>,
    progress: Progress,
    /// Whether any try has succeeded.
    has_looked: bool,
    /// Whether the next search, or the one under way, is made only because time has passed. Nothing waits for it.
    is_routine: bool,
    /// The chain's time when it was last asked.
    asked_ms: u64,
    /// Why the last try failed, if it did.
    failure: Option<ChainError>,
    /// Whether the disk has the chain's identity.
    is_pinned: bool,
    /// A block that the agent relies on, and that the disk has yet to be told of.
    unwritten: Option<(u64, [u8; 32])>,
}

impl ChainSurvey {
    fn new(checkpoint: Option<&Checkpoint>) -> Self {
        Self {
            after: checkpoint.and_then(|checkpoint| checkpoint.block).map(|(height, _)| height),
            progress: Progress::Wanted { from_ms: 0 },
            has_looked: false,
            is_routine: false,
            asked_ms: 0,
            failure: None,
            is_pinned: checkpoint.is_some(),
            unwritten: None,
        }
    }
}

pub(crate) struct Survey {
    chains: Vec<ChainSurvey>,
    pub(crate) strays: Strays,
    /// The deals that have ended while a chain was being asked.
    ended_meanwhile: HashSet<DealId>,
    /// Users who wait to hear what a search has found.
    askers: Vec<Ticket>,
}

fn is_reachable(agent: &AgentState, chain_index: ChainIndex) -> bool {
    agent.chains[chain_index].head.is_some() && agent.chains[chain_index].error.is_none()
}

impl Survey {
    pub(crate) fn new<'a>(checkpoints: impl Iterator<Item = Option<&'a Checkpoint>>) -> Self {
        let chains = checkpoints.map(ChainSurvey::new).collect();
        Self { chains, strays: Strays::default(), ended_meanwhile: HashSet::new(), askers: Vec::new() }
    }

    /// Searches every chain from its beginning.
    pub(crate) fn search_all(&mut self, agent: &AgentState) {
        for chain_index in agent.chains.indexes() {
            self.chains[chain_index.0].after = None;
            self.repeat(chain_index);
        }
    }

    /// The same for a user, who is answered once each chain has.
    pub(crate) fn search_for(&mut self, agent: &AgentState, ticket: Ticket) {
        self.search_all(agent);
        self.askers.push(ticket);
    }

    /// Starts over on a chain that is not what it was.
    pub(crate) fn forget(&mut self, chain_index: ChainIndex) {
        self.chains[chain_index.0] = ChainSurvey::new(None);
    }

    /// Asks a chain again, as when its stream shows a lock of the agent's own in a deal that it lacks.
    pub(crate) fn repeat(&mut self, chain_index: ChainIndex) {
        self.chains[chain_index.0].is_routine = false;
        let progress = &mut self.chains[chain_index.0].progress;
        *progress = match progress {
            Progress::Asked { .. } => Progress::Asked { again: true },
            _ => Progress::Wanted { from_ms: 0 },
        };
    }

    /// Has a search that failed made again at once, since the node is back.
    pub(crate) fn reconnected(&mut self, chain_index: ChainIndex) {
        if let Progress::Wanted { from_ms } = &mut self.chains[chain_index.0].progress {
            *from_ms = 0;
        }
    }

    fn is_complete(&self) -> bool {
        self.chains.iter().all(|chain| chain.progress == Progress::Done)
    }

    /// Whether the agent may have played this deal before, and forgotten it.
    pub(crate) fn may_have_played(&self, id: DealId) -> bool {
        self.strays.has_played(id) || !self.is_complete()
    }

    fn is_searching(&self) -> bool {
        self.chains.iter().any(|chain| matches!(chain.progress, Progress::Asked { .. }))
    }

    /// Whether an answer is awaited that may add a deal to the agent's state.
    pub(crate) fn is_asking(&self) -> bool {
        self.chains.iter().any(|chain| matches!(chain.progress, Progress::Asked { .. }) && !chain.is_routine)
            || self.strays.awaits_terms()
    }

    /// Why the agent may not be looking after all its deals on a chain, if it may not.
    pub(crate) fn trouble(&self, chain_index: ChainIndex) -> Option<String> {
        let (own, search) = (&self.chains[chain_index.0], "the search for deals that the data folder lacks");
        let failed = own.failure.as_ref().map(|error| format!("{search} has failed: {error}"));
        failed
            .or_else(|| (!own.has_looked).then(|| format!("{search} has not ended")))
            .or_else(|| self.strays.trouble(chain_index))
    }

    pub(crate) fn note_ended(&mut self, id: DealId) {
        self.strays.note_ended(id);
        if self.is_searching() {
            self.ended_meanwhile.insert(id);
        }
    }

    /// Takes a block that a node must go on having, since the agent relies on it.
    pub(crate) fn heard_block(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        block: Option<(u64, [u8; 32])>,
    ) {
        let own = &mut self.chains[chain_index.0];
        own.unwritten = block.or(own.unwritten);
        // A development chain's stream shows every lock of the agent's own. On others, one that an earlier process
        // sent can land at any time, and must be found well within Δ.
        let pause_ms = agent.chains[chain_index]
            .info
            .as_ref()
            .filter(|info| info.fees.is_some())
            .map(|info| info.known.least_delta_ms / 2);
        if own.progress == Progress::Done
            && pause_ms.is_some_and(|pause_ms| {
                agent.chains[chain_index].next_ms() >= own.asked_ms.saturating_add(pause_ms)
            })
        {
            (own.progress, own.is_routine) = (Progress::Wanted { from_ms: 0 }, true);
        }
        self.write_checkpoint(agent, chain_index);
    }

    fn write_checkpoint(&mut self, agent: &mut AgentState, chain_index: ChainIndex) {
        let is_clear = self.is_complete() && self.strays.count() == 0;
        let (own, chain) = (&mut self.chains[chain_index.0], &agent.chains[chain_index]);
        let Some(info) = chain.info.as_ref().filter(|_| agent.disk_trouble.is_none()) else { return };
        let block = own.unwritten.take_if(|_| is_clear);
        if block.is_some() || !own.is_pinned {
            own.is_pinned = true;
            let checkpoint = Checkpoint { chain_id: info.id.clone(), block };
            agent.write(Change::Checkpoint(chain.name.clone(), checkpoint), Purpose::Nothing);
        }
    }

    pub(crate) fn heard_answer(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        found: Result<Vec<FoundDeal>, ChainError>,
    ) {
        let own = &mut self.chains[chain_index.0];
        own.progress = match (&found, own.progress) {
            (Ok(_), Progress::Asked { again: false }) => Progress::Done,
            (Ok(_), _) => Progress::Wanted { from_ms: 0 },
            (Err(_), _) => Progress::Wanted { from_ms: agent.now_ms.saturating_add(PAUSE_MS) },
        };
        own.has_looked |= found.is_ok();
        own.failure = found.as_ref().err().cloned();
        let is_new = |found: &FoundDeal| !self.ended_meanwhile.contains(&found.deal);
        self.strays.add(agent, found.into_iter().flatten().filter(is_new));
        if !self.is_searching() {
            self.ended_meanwhile = HashSet::new();
        }
        agent.chains.indexes().for_each(|chain_index| self.write_checkpoint(agent, chain_index));
    }

    pub(crate) fn next_wake_ms(&self, agent: &AgentState) -> Option<u64> {
        let searches =
            agent.chains.indexes().filter_map(|chain_index| match self.chains[chain_index.0].progress {
                Progress::Wanted { from_ms } if is_reachable(agent, chain_index) => Some(from_ms),
                _ => None,
            });
        searches.chain(self.strays.next_wake_ms(|chain_index| is_reachable(agent, chain_index))).min()
    }

    /// Asks what is due, and tells the agent's state whether any deal may be missing from it.
    pub(crate) fn go_on(&mut self, agent: &mut AgentState) {
        for chain_index in agent.chains.indexes() {
            let own = &mut self.chains[chain_index.0];
            if matches!(own.progress, Progress::Wanted { from_ms } if from_ms <= agent.now_ms)
                && is_reachable(agent, chain_index)
            {
                (own.progress, own.asked_ms) =
                    (Progress::Asked { again: false }, agent.chains[chain_index].next_ms());
                let known: HashSet<DealId> =
                    agent.deals.keys().copied().filter(|&id| agent.is_playing(id)).collect();
                agent.ask(chain_index, Task::Survey { after: own.after, known: Arc::new(known) });
            }
        }
        self.strays.go_on(agent, is_reachable);
        self.retire_damaged(agent);
        agent.strays = self.strays.count();
        agent.is_surveying = self.is_asking();
        let is_unsurveyed = |&chain_index: &ChainIndex| {
            let has_failed =
                self.chains[chain_index.0].failure.is_some() && agent.chains[chain_index].error.is_none();
            has_failed || (!agent.damaged.is_empty() && !self.chains[chain_index.0].has_looked)
        };
        agent.unsurveyed = agent.chains.indexes().filter(is_unsurveyed).collect();
        if !self.askers.is_empty()
            && !self.is_asking()
            && self.strays.has_reported(|chain_index| is_reachable(agent, chain_index))
        {
            self.answer_askers(agent);
        }
    }

    /// A damaged deal that holds no money needs no more play.
    fn retire_damaged(&self, agent: &mut AgentState) {
        if !agent.damaged.is_empty() && self.is_complete() {
            let retired: Vec<RecordKey> =
                agent.damaged.extract_if(.., |key| !self.strays.has(id_in(key))).collect();
            if !retired.is_empty() {
                agent.write(Change::TakeUp { records: Vec::new(), retired }, Purpose::Nothing);
            }
        }
    }

    fn answer_askers(&mut self, agent: &mut AgentState) {
        let problems = agent.chains.indexes().filter_map(|chain_index| {
            let why = agent.chains[chain_index].connected().err().or_else(|| self.trouble(chain_index))?;
            Some(format!("{}: {why}", agent.chains[chain_index].name))
        });
        let mut recovered = Recovered { problems: problems.collect(), ..self.strays.report(agent) };
        for ticket in std::mem::take(&mut self.askers) {
            let rest = Recovered { taken_up: Vec::new(), ..recovered.clone() };
            agent.reply(ticket, Ok(Reply::Recovered(std::mem::replace(&mut recovered, rest))));
        }
    }
}
