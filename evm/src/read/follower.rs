//! Follows legs from head to head, and tells what is confirmed from what is not.

use std::collections::HashMap;

use alloy_primitives::B256;
use earnest_core::{Action, DealId, Rejection, Stamp};
use earnest_link::{Contract, Event, Head, UnconfirmedCall, Update};

use crate::read::logs::Logs;
use crate::read::memory::Memory;
use crate::read::subject::Subject;
use crate::read::trail::{Block, Trail};
use crate::rpc::types::Header;
use crate::settings::Confirmations;
use crate::{Error, Rpc, Settings};

/// How far one leg's search goes before the other legs, and the new blocks, get their turn.
const STEPS_PER_GLANCE: usize = 4;

/// How much of one leg has been reported.
#[derive(Clone, Copy, Default)]
struct Progress {
    calls: u32,
    /// The block of the last of them.
    last_call: Option<Block>,
}

/// Reports each confirmed call of some contracts once, starting from their first however old it is.
#[derive(Clone)]
pub struct Follower {
    logs: Logs,
    memory: Memory,
    confirmations: Confirmations,
    least_block_gap_ms: u64,
    /// The latest confirmed height that was reported, and the legs followed then.
    through: u64,
    legs: HashMap<B256, Progress>,
}

/// The chain as it is at one head. Each header is asked for once.
struct View<'a> {
    rpc: &'a Rpc,
    tip: Header,
    headers: HashMap<u64, Header>,
}

fn block_of(header: &Header) -> Block {
    Block { height: header.height(), hash: header.hash }
}

impl View<'_> {
    fn parent(&self) -> Option<Block> {
        Some(Block { height: self.tip.height().checked_sub(1)?, hash: self.tip.parent_hash })
    }

    async fn header(&mut self, height: u64) -> Result<Header, Error> {
        if let Some(header) = self.headers.get(&height) {
            return Ok(*header);
        }
        let header = self.rpc.header(height).await?;
        self.headers.insert(height, header);
        Ok(header)
    }

    async fn holds(&mut self, block: Block) -> Result<bool, Error> {
        match self.parent() {
            Some(parent) if parent.height == block.height => Ok(parent == block),
            _ if block.height > self.tip.height() => Ok(false),
            _ => Ok(self.header(block.height).await?.hash == block.hash),
        }
    }

    async fn confirmed(&mut self, confirmations: Confirmations) -> Result<Header, Error> {
        match confirmations {
            Confirmations::Blocks(count) => {
                self.header(self.tip.height().saturating_sub(count.get() - 1)).await
            }
            Confirmations::Tag(tag) => {
                let tagged = self.rpc.named_header(tag).await?;
                Ok(if tagged.height() < self.tip.height() { tagged } else { self.tip })
            }
        }
    }
}

impl Follower {
    /// Prepares to read the contract that `settings` name.
    pub fn new(rpc: Rpc, settings: &Settings) -> Self {
        Self::sharing(Logs::new(rpc, settings), Memory::default(), settings)
    }

    /// A follower that has reported nothing, and need not search for what others have found.
    pub(crate) fn sharing(logs: Logs, memory: Memory, settings: &Settings) -> Self {
        Self {
            logs,
            memory,
            confirmations: settings.confirmations,
            // Timestamps are whole seconds, so on a faster chain they repeat.
            least_block_gap_ms: settings.block_interval.as_secs().min(1) * 1000,
            through: 0,
            legs: HashMap::new(),
        }
    }

    /// Reads up to the head. After an error nothing has been reported, and the next look goes on with the search.
    pub async fn look(&mut self, contracts: &[Contract]) -> Result<Update, Error> {
        self.look_at(&contracts.iter().map(Subject::of).collect::<Result<Vec<_>, _>>()?).await
    }

    pub(crate) async fn look_at(&mut self, legs: &[Subject]) -> Result<Update, Error> {
        loop {
            let tip = self.logs.rpc.head().await?;
            if let Some(update) = self.glance(tip, legs).await? {
                return Ok(update);
            }
        }
    }

    /// The secrets found so far, confirmed or not, and whatever else is still missing.
    pub(crate) fn secrets(&self, legs: &[Subject]) -> Vec<(DealId, [u8; 32])> {
        let mut secrets = Vec::new();
        for leg in legs {
            secrets.extend(self.memory.trail(leg.id()).secrets().map(|secret| (leg.deal(), secret)));
        }
        secrets
    }

    /// A leg's hashkeys and votes that have been found, and are not known to be confirmed.
    pub(crate) fn unconfirmed(&self, leg: &Subject) -> Vec<UnconfirmedCall> {
        let trail = self.memory.trail(leg.id());
        let calls = trail
            .found()
            .filter(|logged| logged.time_ms.is_none())
            .filter_map(|logged| leg.read(&logged.action));
        calls
            .filter(|(_, call, _)| {
                !call.signers.is_empty() && matches!(call.action, Action::Reveal { .. } | Action::Vote { .. })
            })
            .map(|(_, call, proof)| UnconfirmedCall {
                deal: leg.deal(),
                contract: leg.contract.id,
                call,
                proof,
            })
            .collect()
    }

    /// Searches for a bounded time. `None` if calls up to `tip` are still missing.
    pub(crate) async fn glance(&mut self, tip: Header, legs: &[Subject]) -> Result<Option<Update>, Error> {
        if tip.height() < self.through {
            return Err(Error::Unsteady);
        }
        let rpc = self.logs.rpc.clone();
        let mut view = View { rpc: &rpc, tip, headers: HashMap::from([(tip.height(), tip)]) };

        // Trouble with the confirmed block or with one leg must not hide the secret of another.
        let through = view.confirmed(self.confirmations).await;
        let anchors = [Some(block_of(&tip)), view.parent(), through.as_ref().ok().map(block_of)];
        let anchors: Vec<Block> = anchors.into_iter().flatten().collect();
        let mut trails = Vec::new();
        let mut trouble = Ok(());
        for leg in legs {
            let mut trail = self.memory.trail(leg.id());
            let searched = self.search(&mut view, &anchors, leg, &mut trail).await;
            self.memory.keep(leg.filing, trail.clone());
            trails.push(trail);
            let is_cut_off = matches!(searched, Err(Error::Unreachable(_)));
            trouble = trouble.and(searched);
            if is_cut_off {
                break;
            }
        }
        let mut outcome = trouble.map(|()| None);
        if outcome.is_ok() && trails.iter().all(Trail::is_complete) {
            let found = legs.iter().zip(trails);
            outcome = async { self.report(&mut view, through?, found.collect()).await.map(Some) }.await;
        }
        self.memory.save().await;
        outcome
    }

    async fn search(
        &self,
        view: &mut View<'_>,
        anchors: &[Block],
        leg: &Subject,
        trail: &mut Trail,
    ) -> Result<(), Error> {
        let (logs, leg) = (leg.logs(&self.logs), leg.id());
        let mut sound_below = 0;
        for block in trail.landmarks() {
            if view.holds(block).await? {
                sound_below = block.height.saturating_add(1);
                break;
            }
        }
        trail.cut(sound_below);
        trail.extend(&logs, leg, view.tip.height(), anchors).await?;
        let secrets = trail.secrets().count();
        for _ in 0..STEPS_PER_GLANCE {
            trail.search(&logs, leg).await?;
            if trail.secrets().count() > secrets {
                break;
            }
        }
        Ok(())
    }

    async fn report(
        &mut self,
        view: &mut View<'_>,
        through: Header,
        found: Vec<(&Subject, Trail)>,
    ) -> Result<Update, Error> {
        let height = through.height();
        if height < self.through {
            return Err(Error::Unsteady);
        }
        let next_ms = through.time_ms().saturating_add(self.least_block_gap_ms);
        let head = Head { height, hash: through.hash.0, next_ms, tip_ms: view.tip.time_ms() };
        let mut update = Update { head: Some(head), ..Update::default() };
        let mut legs = HashMap::new();
        for (leg, mut trail) in found {
            let dated = date(view, height, &mut trail).await;
            self.memory.keep(leg.filing, trail.clone());
            dated?;
            let mut progress = self.legs.get(&leg.id()).copied().unwrap_or_default();
            check_reported(view, progress, &trail).await?;
            for logged in trail.logs.iter().skip(progress.calls as usize) {
                let Some(time_ms) = logged.time_ms.filter(|_| logged.block.height <= height) else {
                    // A reorg may take the call, but cannot make the secret wrong.
                    update.overheard.extend(logged.action.secret().map(|secret| (leg.deal(), secret)));
                    continue;
                };
                let (sender, call, proof) = leg.read(&logged.action).ok_or(Rejection::NoSuchAction)?;
                update.events.push(Event {
                    deal: leg.deal(),
                    contract: leg.contract.id,
                    sequence: progress.calls,
                    stamp: Stamp { height: logged.block.height, time_ms },
                    sender: sender.to_vec(),
                    call,
                    proof,
                    rejection: None,
                    mined_ms: None,
                });
                update.checkpoint = update.checkpoint.max(Some((logged.block.height, logged.block.hash.0)));
                progress = Progress { calls: progress.calls + 1, last_call: Some(logged.block) };
            }
            legs.insert(leg.id(), progress);
        }
        self.through = height;
        self.legs = legs;
        Ok(update)
    }

    /// Frees the memory of the legs that are over and were not in the last update.
    pub(crate) fn prune(&self, now_ms: u64) {
        self.memory.prune(now_ms, |leg| self.legs.contains_key(leg));
    }
}

/// Gives the calls up to `height` their times, if their logs came from the chain as it is now.
async fn date(view: &mut View<'_>, height: u64, trail: &mut Trail) -> Result<(), Error> {
    for logged in
        trail.logs.iter_mut().filter(|logged| logged.block.height <= height && logged.time_ms.is_none())
    {
        let header = view.header(logged.block.height).await?;
        if header.hash != logged.block.hash {
            trail.cut(header.height());
            return Err(Error::Unsteady);
        }
        logged.time_ms = Some(header.time_ms());
    }
    Ok(())
}

/// A reorg deeper than the confirmations does no harm unless it takes a reported call.
async fn check_reported(view: &mut View<'_>, progress: Progress, trail: &Trail) -> Result<(), Error> {
    let Some(block) = progress.last_call else { return Ok(()) };
    if trail.logs.get(progress.calls as usize - 1).is_some_and(|logged| logged.block == block) {
        return Ok(());
    }
    Err(if view.holds(block).await? { Error::Unsteady } else { Error::DeepReorg { height: block.height } })
}
