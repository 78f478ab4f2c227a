//! Brings the book into line with the chains: resumes stored deals, lets go of chains that are gone, and finds and
//! takes up the deals that the disk has forgotten.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use earnest_core::{Agreement, DealId, fold_name, sign_terms};
use earnest_link::{ChainError, ChainInfo, Checkpoint, FoundDeal};
use earnest_proto::agent::v1::Phase;
use indexmap::IndexMap;

use super::{
    book::Book,
    chains::Slot,
    messages::{Purpose, Recovered, Reply, Task, Ticket},
    trade::{Secrets, Trade},
};
use crate::{
    offers::secrets,
    store::{
        record,
        tables::{Change, RecordKey, id_in},
    },
};

/// How long to wait before a survey that failed is made again.
const SURVEY_PAUSE_MS: u64 = 5000;
/// How long a survey may take before the agent counts as unhealthy.
pub(crate) const SURVEY_PATIENCE_MS: u64 = 5000;

/// Puts the stored deals in the book, and asks the chains for their calls. `forget` has the names of the chains
/// that the user has given up.
pub(crate) fn resume(book: &mut Book, stored: Vec<(RecordKey, Option<Trade>)>, forget: &[String]) {
    let mut ids = Vec::new();
    for (key, deal) in stored {
        let Some(deal) = deal else {
            tracing::error!(deal = %id_in(&key), "cannot play this deal: its stored record is damaged");
            book.damaged.insert(key);
            continue;
        };
        ids.push(deal.agreement.id());
        insert_resumed(book, deal, forget);
    }
    book.fetch(&ids);
}

/// Should a chain that is given up ever be configured again, the search for forgotten deals covers all of it.
pub(crate) fn rewind_checkpoints(
    book: &mut Book,
    checkpoints: &BTreeMap<String, Checkpoint>,
    forget: &[String],
) {
    let is_known = |name: &str| {
        book.chains.find(name).is_some()
            || checkpoints.keys().any(|known| fold_name(known) == fold_name(name))
    };
    for name in forget.iter().filter(|name| !is_known(name)) {
        tracing::warn!("--forget-chain {name} names no chain that this agent has or has had");
    }
    for (name, checkpoint) in checkpoints {
        if book.chains.find(name).is_none()
            && forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(name))
        {
            let rewound = Checkpoint { block: None, ..checkpoint.clone() };
            book.write(Change::Checkpoint(name.clone(), rewound), Purpose::Nothing);
        }
    }
}

fn insert_resumed(book: &mut Book, mut deal: Trade, forget: &[String]) {
    let id = deal.agreement.id();
    let mut given_up = Vec::new();
    for chain in deal.link(&book.chains, false).into_iter().filter(|chain| !deal.forgotten.contains(chain)) {
        let name = deal.chain_name(chain).to_owned();
        if forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(&name)) {
            given_up.push(chain);
        } else {
            tracing::error!(deal = %id, "cannot play this deal in full: the configuration has no chain {name:?}");
            book.lacking_chain.insert(id, name);
        }
    }
    deal.lacks_chain = book.lacking_chain.contains_key(&id);
    deal.is_resumed = true;
    book.deals.insert(id, Box::new(deal));
    book.count_exposure(id);
    book.await_deposit(id);
    book.track(id);
    given_up.into_iter().for_each(|chain| forget_in(book, id, chain));
}

/// Winds a deal down, because one of its chains is not what it was.
fn forget_in(book: &mut Book, id: DealId, chain: usize) {
    let Some(deal) = book.deals.get_mut(&id).filter(|deal| !deal.forgotten.contains(&chain)) else { return };
    deal.forgotten.push(chain);
    deal.problem = format!(
        "chain {} was forgotten, with whatever it held; the agent only collects what is due on the others",
        deal.chain_name(chain)
    );
    tracing::warn!(deal = %id, "{}", deal.problem);
    if deal.has_signed() && deal.writing.is_none() {
        let record = record::encode(deal);
        book.write(Change::Save(vec![record]), Purpose::Nothing);
    }
    book.release(id);
    book.touch(id);
}

/// Takes a chain as it now is, if the user said so and its node proves not to be what it was.
pub(crate) fn forget_if_allowed(
    book: &mut Book,
    survey: &mut Survey,
    slot: Slot,
    error: &ChainError,
) -> bool {
    let is_changed =
        matches!(error, ChainError::OtherChain { .. } | ChainError::Reset(_) | ChainError::Behind(_));
    if !is_changed || !std::mem::take(&mut book.chains[slot].may_forget) {
        return false;
    }
    tracing::warn!(chain = book.chains[slot].name, %error, "taking the chain as it now is");
    let mut contracts = Vec::new();
    for id in book.ids(|deal| deal.slots().any(|own| own == slot)) {
        let Some(deal) = book.deals.get(&id) else { continue };
        contracts.extend(deal.contracts().filter(|(own, _)| *own == slot).map(|(_, contract)| contract));
        let places: Vec<usize> =
            deal.links.iter().filter(|link| link.slot == slot).map(|link| link.chain).collect();
        places.into_iter().for_each(|chain| forget_in(book, id, chain));
    }
    survey.chains[slot.0] = ChainSurvey::new(None);
    book.ask(slot, Task::Follow(None));
    book.chains[slot].fetching = contracts.len();
    if !contracts.is_empty() {
        book.ask(slot, Task::Fetch(contracts));
    }
    true
}

/// Takes a node's description. A deal that names another chain than the node's can have nothing there.
pub(crate) fn connected(book: &mut Book, slot: Slot, info: ChainInfo) {
    let chain = &mut book.chains[slot];
    chain.may_forget = false;
    let chain_id = info.id.clone();
    if chain.info.replace(info).is_some() {
        return;
    }
    let foreign = |deal: &Trade| {
        let mut here = deal.links.iter().filter(|link| link.slot == slot).map(|link| link.chain);
        here.find(|&chain| deal.agreement.chains[chain].id != chain_id)
    };
    for id in book.ids(|deal| foreign(deal).is_some()) {
        let Some(chain) = book.deals.get(&id).and_then(|deal| foreign(deal)) else { continue };
        forget_in(book, id, chain);
        book.set_timers(id, |_, _, _| None);
        let Some(deal) = book.deals.get_mut(&id) else { continue };
        let contracts: Vec<_> = deal.contracts().filter(|(own, _)| *own == slot).collect();
        deal.links.retain(|link| link.chain != chain);
        contracts.into_iter().for_each(|(slot, contract)| book.ask(slot, Task::Forget(contract)));
        book.touch(id);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// To be asked at the first block from this moment on.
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
    /// When it was last asked, by the monotonic clock.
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
            asked_ms: 0,
            failure: None,
            is_pinned: checkpoint.is_some(),
            unwritten: None,
        }
    }
}

/// The search, at each start, for deals in which the agent's key has played and which its disk lacks.
///
/// It goes back to each chain's checkpoint. So the checkpoints stay where they are until it has found nothing,
/// and a restart finds the same deals again.
pub(crate) struct Survey {
    chains: Vec<ChainSurvey>,
    /// Of the deals that the book lacks: those in which the key has played, and those that hold money.
    played: BTreeSet<DealId>,
    funded: BTreeSet<DealId>,
    /// The deals that have ended while a chain was being asked.
    ended_meanwhile: HashSet<DealId>,
}

fn is_signed(book: &Book, id: DealId) -> bool {
    book.deals.get(&id).is_some_and(|deal| deal.has_signed() && !deal.phase.is_final())
}

/// The deals that need no search.
pub(crate) fn known_deals(book: &Book) -> Arc<HashSet<DealId>> {
    Arc::new(book.deals.keys().copied().filter(|&id| is_signed(book, id)).collect())
}

impl Survey {
    pub(crate) fn new<'a>(checkpoints: impl Iterator<Item = Option<&'a Checkpoint>>) -> Self {
        let chains = checkpoints.map(ChainSurvey::new).collect();
        Self { chains, played: BTreeSet::new(), funded: BTreeSet::new(), ended_meanwhile: HashSet::new() }
    }

    /// The deals that hold money and that nobody is playing for the agent's key.
    pub(crate) fn strays<'a>(&'a self, book: &'a Book) -> impl Iterator<Item = DealId> + 'a {
        self.played.intersection(&self.funded).copied().filter(|&id| !is_signed(book, id))
    }

    /// Whether the agent may have played this deal before, and forgotten it.
    pub(crate) fn may_have_played(&self, id: DealId) -> bool {
        self.played.contains(&id) || self.chains.iter().any(|chain| chain.progress != Progress::Done)
    }

    pub(crate) fn is_asking(&self) -> bool {
        self.chains.iter().any(|chain| matches!(chain.progress, Progress::Asked { .. }))
    }

    /// Why nothing is known of the deals that the disk lacks on a chain, if that has lasted.
    pub(crate) fn trouble(&self, book: &Book, slot: Slot) -> Option<String> {
        let (own, search) = (&self.chains[slot.0], "the search for deals that the data folder lacks");
        let is_slow = matches!(own.progress, Progress::Asked { .. })
            && book.now_ms >= own.asked_ms.saturating_add(SURVEY_PATIENCE_MS);
        let failed = own.failure.as_ref().map(|error| format!("{search} has failed: {error}"));
        failed.or_else(|| is_slow.then(|| format!("{search} has not ended")))
    }

    /// Tells the book whether any deal may be missing from it.
    pub(crate) fn inform(&self, book: &mut Book) {
        book.strays = self.strays(book).count();
        book.is_surveying = self.is_asking();
        book.unsurveyed = book
            .chains
            .slots()
            .find(|slot| self.chains[slot.0].failure.is_some() && book.chains[*slot].error.is_none());
    }

    /// Has a search that failed made again at the next block, since the node is back.
    pub(crate) fn reconnected(&mut self, slot: Slot) {
        if let Progress::Wanted { from_ms } = &mut self.chains[slot.0].progress {
            *from_ms = 0;
        }
    }

    pub(crate) fn note_ended(&mut self, id: DealId) {
        self.played.remove(&id);
        if self.is_asking() {
            self.ended_meanwhile.insert(id);
        }
    }

    /// Asks a chain again, because its stream shows a lock of the agent's own in a deal that it lacks.
    pub(crate) fn repeat(&mut self, slot: Slot) {
        let progress = &mut self.chains[slot.0].progress;
        *progress = match progress {
            Progress::Asked { .. } => Progress::Asked { again: true },
            _ => Progress::Wanted { from_ms: 0 },
        };
    }

    /// Takes a chain's new head. A node that later lacks `block` has lost something that the agent relies on.
    pub(crate) fn heard_block(&mut self, book: &mut Book, slot: Slot, block: Option<(u64, [u8; 32])>) {
        let own = &mut self.chains[slot.0];
        own.unwritten = block.or(own.unwritten);
        if matches!(own.progress, Progress::Wanted { from_ms } if from_ms <= book.now_ms) {
            (own.progress, own.asked_ms) = (Progress::Asked { again: false }, book.now_ms);
            book.ask(slot, Task::Survey { after: own.after, known: known_deals(book) });
        }
        self.write_checkpoint(book, slot);
    }

    fn write_checkpoint(&mut self, book: &mut Book, slot: Slot) {
        let is_clear = self.chains[slot.0].progress == Progress::Done && self.strays(book).next().is_none();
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
            (Err(_), _) => Progress::Wanted { from_ms: book.now_ms.saturating_add(SURVEY_PAUSE_MS) },
        };
        own.failure = found.as_ref().err().cloned();
        let strays_before = self.strays(book).count();
        let is_new = |remnant: &FoundDeal| !self.ended_meanwhile.contains(&remnant.deal);
        for remnant in found.into_iter().flatten().filter(is_new) {
            self.played.extend(remnant.has_played.then_some(remnant.deal));
            self.funded.extend(remnant.holds_money.then_some(remnant.deal));
        }
        if !self.is_asking() {
            self.ended_meanwhile = HashSet::new();
        }
        let strays = self.strays(book).count();
        if strays > strays_before {
            tracing::error!(
                deals = strays,
                "this key has money in deals that the data folder lacks; run `earnest recover`"
            );
        }
        self.write_checkpoint(book, slot);
    }

    /// Takes up every deal that holds money and in which the agent's key seems to have played. It is played in full
    /// only once its own contracts show a lock of the agent's, since a chain that keeps no terms can be given any id.
    pub(crate) fn recover(
        &mut self,
        book: &mut Book,
        ticket: Ticket,
        remnants: Vec<FoundDeal>,
        is_complete: bool,
    ) {
        // In the order in which the chains gave them, which is that of their deadlines where it matters.
        let mut by_deal: IndexMap<DealId, Vec<FoundDeal>> = IndexMap::new();
        for remnant in remnants.into_iter().filter(|remnant| !is_signed(book, remnant.deal)) {
            by_deal.entry(remnant.deal).or_default().push(remnant);
        }
        by_deal
            .retain(|_, all| all.iter().any(|one| one.has_played) && all.iter().any(|one| one.holds_money));
        let (mut recovered, mut records, mut ids) = (Recovered::default(), Vec::new(), Vec::new());
        for (&id, remnants) in &by_deal {
            let terms = remnants.iter().find_map(|remnant| remnant.terms.clone());
            let Some(deal) = terms.and_then(|terms| take_up(book, terms)) else {
                recovered
                    .to_salvage
                    .push((id, remnants.iter().flat_map(|remnant| remnant.clues.secrets.clone()).collect()));
                continue;
            };
            records.push((record::encode(&deal), deal.agreement.hashlocks.clone()));
            recovered.taken_up.push(deal.summary());
            book.remove(id);
            insert_resumed(book, deal, &[]);
            book.set_phase(id, Phase::Active);
            ids.push(id);
        }
        book.fetch(&ids);
        // A damaged deal that holds no money needs no more play, and a stray that holds none is none.
        let is_done = |key: &RecordKey| {
            ids.contains(&id_in(key)) || (is_complete && !by_deal.contains_key(&id_in(key)))
        };
        let retired: Vec<RecordKey> = book.damaged.extract_if(.., is_done).collect();
        self.funded.retain(|id| !is_complete || by_deal.contains_key(id));
        book.write_and_reply(Change::TakeUp { records, retired }, ticket, Reply::Recovered(recovered), true);
    }
}

fn take_up(book: &Book, terms: Arc<Agreement>) -> Option<Trade> {
    let me = terms.party_with_key(&book.identity.public_key())?;
    let mut deal = Trade::new(terms, me, me);
    deal.phase = Phase::Active;
    deal.is_recovered = true;
    deal.signatures[me] = Some(sign_terms(book.identity.signing_key(), deal.agreement.id()));
    if !secrets::opens_own_hashlocks(&book.identity, &deal.agreement, me, Secrets::FromDraft) {
        deal.secrets = Secrets::Lost;
        deal.problem = "its secret was lost with the database; the agent only collects what is due".into();
    }
    Some(deal)
}
