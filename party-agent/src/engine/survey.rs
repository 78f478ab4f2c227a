//! The search, at each start, for deals in which the agent's key has played and which its disk lacks.
//!
//! It goes back to each chain's checkpoint. So the checkpoints stay where they are while anything that it has found
//! is not on disk, and a restart finds the same deals again.

use std::{collections::HashSet, sync::Arc};

use earnest_core::DealId;
use earnest_link::{ChainError, Checkpoint, FoundDeal};

use super::{
    book::Book,
    chains::Slot,
    messages::{Purpose, Recovered, Reply, Task, Ticket},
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

fn is_reachable(book: &Book, slot: Slot) -> bool {
    book.chains[slot].head.is_some() && book.chains[slot].error.is_none()
}

impl Survey {
    pub(crate) fn new<'a>(checkpoints: impl Iterator<Item = Option<&'a Checkpoint>>) -> Self {
        let chains = checkpoints.map(ChainSurvey::new).collect();
        Self { chains, strays: Strays::default(), ended_meanwhile: HashSet::new(), askers: Vec::new() }
    }

    /// Searches every chain from its beginning.
    pub(crate) fn search_all(&mut self, book: &Book) {
        for slot in book.chains.slots() {
            self.chains[slot.0].after = None;
            self.repeat(slot);
        }
    }

    /// The same for a user, who is answered once each chain has.
    pub(crate) fn search_for(&mut self, book: &Book, ticket: Ticket) {
        self.search_all(book);
        self.askers.push(ticket);
    }

    /// Starts over on a chain that is not what it was.
    pub(crate) fn forget(&mut self, slot: Slot) {
        self.chains[slot.0] = ChainSurvey::new(None);
    }

    /// Asks a chain again, as when its stream shows a lock of the agent's own in a deal that it lacks.
    pub(crate) fn repeat(&mut self, slot: Slot) {
        self.chains[slot.0].is_routine = false;
        let progress = &mut self.chains[slot.0].progress;
        *progress = match progress {
            Progress::Asked { .. } => Progress::Asked { again: true },
            _ => Progress::Wanted { from_ms: 0 },
        };
    }

    /// Has a search that failed made again at once, since the node is back.
    pub(crate) fn reconnected(&mut self, slot: Slot) {
        if let Progress::Wanted { from_ms } = &mut self.chains[slot.0].progress {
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

    /// Whether an answer is awaited that may add a deal to the book.
    pub(crate) fn is_asking(&self) -> bool {
        self.chains.iter().any(|chain| matches!(chain.progress, Progress::Asked { .. }) && !chain.is_routine)
            || self.strays.awaits_terms()
    }

    /// Why the agent may not be looking after all its deals on a chain, if it may not.
    pub(crate) fn trouble(&self, slot: Slot) -> Option<String> {
        let (own, search) = (&self.chains[slot.0], "the search for deals that the data folder lacks");
        let failed = own.failure.as_ref().map(|error| format!("{search} has failed: {error}"));
        failed
            .or_else(|| (!own.has_looked).then(|| format!("{search} has not ended")))
            .or_else(|| self.strays.trouble(slot))
    }

    pub(crate) fn note_ended(&mut self, id: DealId) {
        self.strays.note_ended(id);
        if self.is_searching() {
            self.ended_meanwhile.insert(id);
        }
    }

    /// Takes a block that a node must go on having, since the agent relies on it.
    pub(crate) fn heard_block(&mut self, book: &mut Book, slot: Slot, block: Option<(u64, [u8; 32])>) {
        let own = &mut self.chains[slot.0];
        own.unwritten = block.or(own.unwritten);
        // A development chain's stream shows every lock of the agent's own. On others, one that an earlier process
        // sent can land at any time, and must be found well within Δ.
        let pause_ms = book.chains[slot]
            .info
            .as_ref()
            .filter(|info| info.fees.is_some())
            .map(|info| info.known.least_delta_ms / 2);
        if own.progress == Progress::Done
            && pause_ms
                .is_some_and(|pause_ms| book.chains[slot].next_ms() >= own.asked_ms.saturating_add(pause_ms))
        {
            (own.progress, own.is_routine) = (Progress::Wanted { from_ms: 0 }, true);
        }
        self.write_checkpoint(book, slot);
    }

    fn write_checkpoint(&mut self, book: &mut Book, slot: Slot) {
        let is_clear = self.is_complete() && self.strays.count() == 0;
        let (own, chain) = (&mut self.chains[slot.0], &book.chains[slot]);
        let Some(info) = chain.info.as_ref().filter(|_| book.disk_trouble.is_none()) else { return };
        let block = own.unwritten.take_if(|_| is_clear);
        if block.is_some() || !own.is_pinned {
            own.is_pinned = true;
            let checkpoint = Checkpoint { chain_id: info.id.clone(), block };
            book.write(Change::Checkpoint(chain.name.clone(), checkpoint), Purpose::Nothing);
        }
    }

    pub(crate) fn heard_answer(
        &mut self,
        book: &mut Book,
        slot: Slot,
        found: Result<Vec<FoundDeal>, ChainError>,
    ) {
        let own = &mut self.chains[slot.0];
        own.progress = match (&found, own.progress) {
            (Ok(_), Progress::Asked { again: false }) => Progress::Done,
            (Ok(_), _) => Progress::Wanted { from_ms: 0 },
            (Err(_), _) => Progress::Wanted { from_ms: book.now_ms.saturating_add(PAUSE_MS) },
        };
        own.has_looked |= found.is_ok();
        own.failure = found.as_ref().err().cloned();
        let is_new = |found: &FoundDeal| !self.ended_meanwhile.contains(&found.deal);
        self.strays.add(book, found.into_iter().flatten().filter(is_new));
        if !self.is_searching() {
            self.ended_meanwhile = HashSet::new();
        }
        book.chains.slots().for_each(|slot| self.write_checkpoint(book, slot));
    }

    pub(crate) fn next_wake_ms(&self, book: &Book) -> Option<u64> {
        let searches = book.chains.slots().filter_map(|slot| match self.chains[slot.0].progress {
            Progress::Wanted { from_ms } if is_reachable(book, slot) => Some(from_ms),
            _ => None,
        });
        searches.chain(self.strays.next_wake_ms(|slot| is_reachable(book, slot))).min()
    }

    /// Asks what is due, and tells the book whether any deal may be missing from it.
    pub(crate) fn go_on(&mut self, book: &mut Book) {
        for slot in book.chains.slots() {
            let own = &mut self.chains[slot.0];
            if matches!(own.progress, Progress::Wanted { from_ms } if from_ms <= book.now_ms)
                && is_reachable(book, slot)
            {
                (own.progress, own.asked_ms) =
                    (Progress::Asked { again: false }, book.chains[slot].next_ms());
                let known: HashSet<DealId> =
                    book.deals.keys().copied().filter(|&id| book.is_playing(id)).collect();
                book.ask(slot, Task::Survey { after: own.after, known: Arc::new(known) });
            }
        }
        self.strays.go_on(book, is_reachable);
        self.retire_damaged(book);
        book.strays = self.strays.count();
        book.is_surveying = self.is_asking();
        let is_unsurveyed = |&slot: &Slot| {
            let has_failed = self.chains[slot.0].failure.is_some() && book.chains[slot].error.is_none();
            has_failed || (!book.damaged.is_empty() && !self.chains[slot.0].has_looked)
        };
        book.unsurveyed = book.chains.slots().filter(is_unsurveyed).collect();
        if !self.askers.is_empty()
            && !self.is_asking()
            && self.strays.has_reported(|slot| is_reachable(book, slot))
        {
            self.answer_askers(book);
        }
    }

    /// A damaged deal that holds no money needs no more play.
    fn retire_damaged(&self, book: &mut Book) {
        if !book.damaged.is_empty() && self.is_complete() {
            let retired: Vec<RecordKey> =
                book.damaged.extract_if(.., |key| !self.strays.has(id_in(key))).collect();
            if !retired.is_empty() {
                book.write(Change::TakeUp { records: Vec::new(), retired }, Purpose::Nothing);
            }
        }
    }

    fn answer_askers(&mut self, book: &mut Book) {
        let problems = book.chains.slots().filter_map(|slot| {
            let why = book.chains[slot].connected().err().or_else(|| self.trouble(slot))?;
            Some(format!("{}: {why}", book.chains[slot].name))
        });
        let mut recovered = Recovered { problems: problems.collect(), ..self.strays.report(book) };
        for ticket in std::mem::take(&mut self.askers) {
            let rest = Recovered { taken_up: Vec::new(), ..recovered.clone() };
            book.reply(ticket, Ok(Reply::Recovered(std::mem::replace(&mut recovered, rest))));
        }
    }
}
