//! What goes wrong in a run, and when.

use earnest_core::Funds;
use earnest_link::Outgoing;
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

use super::{deals::DELTA_MS, disk::Survivors};

/// The longest mishap that the guarantees must outlast. The rest of Δ goes to inclusion and to catching up.
const MILD_MS: u64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Kill,
    /// The power fails in the middle of the agent's next commit.
    TornWrite,
    /// The agent comes back from one of its backups.
    Restore,
    LoseDatabase,
    /// The machine is paused with its monotonic clock. On waking, its streams trickle for as long again.
    Sleep,
    FullDisk,
    StalledStream,
    LaggingNode,
    NodeRestart,
    /// The power fails in the middle of a node's next block.
    TornBlock,
    LostSends,
    LateSends,
    /// A node streams its blocks and takes calls, and fails every request for the time.
    NoTime,
    /// An endpoint turns most requests away, each after a wait, and its stream can only just keep pace.
    RateLimit,
    /// An endpoint keeps failing to find a new block. Each new stream tells of every old call again.
    MissingHeader,
    /// A pool refuses every call for its fee.
    Underpriced,
    /// The rivals' secrets and votes show in unconfirmed blocks, which are then replaced.
    ReplacedBlocks,
    /// What is sent to a soft chain stays in its pool.
    FeeSpike,
    /// A soft chain's confirmed calls are undone, and in the end are confirmed again.
    DeepReorg,
}

impl Kind {
    /// Those that any chain can have.
    pub(super) const ALL: [Self; 17] = [
        Self::Kill,
        Self::TornWrite,
        Self::Restore,
        Self::LoseDatabase,
        Self::Sleep,
        Self::FullDisk,
        Self::StalledStream,
        Self::LaggingNode,
        Self::NodeRestart,
        Self::TornBlock,
        Self::LostSends,
        Self::LateSends,
        Self::NoTime,
        Self::RateLimit,
        Self::MissingHeader,
        Self::Underpriced,
        Self::ReplacedBlocks,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::TornWrite => "torn write",
            Self::Restore => "restore",
            Self::LoseDatabase => "lost database",
            Self::Sleep => "sleep",
            Self::FullDisk => "full disk",
            Self::StalledStream => "stalled stream",
            Self::LaggingNode => "lagging node",
            Self::NodeRestart => "node restart",
            Self::TornBlock => "torn block",
            Self::LostSends => "lost sends",
            Self::LateSends => "late sends",
            Self::NoTime => "no time",
            Self::RateLimit => "rate limit",
            Self::MissingHeader => "missing header",
            Self::Underpriced => "underpriced",
            Self::ReplacedBlocks => "replaced blocks",
            Self::FeeSpike => "fee spike",
            Self::DeepReorg => "deep reorg",
        }
    }

    pub(super) fn forgets(self) -> bool {
        matches!(self, Self::Restore | Self::LoseDatabase)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mishap {
    pub(super) kind: Kind,
    pub(super) from_ms: u64,
    pub(super) until_ms: u64,
    /// For a mishap of a chain: which, or `None` for both.
    pub(super) chain: Option<usize>,
    pub(super) survivors: Survivors,
}

impl Mishap {
    pub(super) fn length_ms(&self) -> u64 {
        self.until_ms - self.from_ms
    }

    pub(super) fn strikes(&self, chain: usize) -> bool {
        self.chain.is_none_or(|own| own == chain)
    }
}

/// The moment that an aimed mishap waits for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cue {
    /// The agent has sent this many calls.
    Sends(usize),
    /// The agent has sent its asset.
    Escrow,
}

/// The mishaps of one run. Each run has only a few kinds, so that rare pairs of them meet often.
///
/// Mild ones are short, and two steps apart. Harsh ones have any length, and overlap.
pub(super) struct Plan {
    pub(super) timed: Vec<Mishap>,
    /// An honest deal takes a few blocks, so blind timing seldom hits the moments that matter. These wait for one.
    pub(super) aimed: Vec<(Cue, Mishap)>,
    is_mild: bool,
}

impl Plan {
    /// `busy_ms` has the moments at which deals begin.
    pub(super) fn new(
        rng: &mut SmallRng,
        is_mild: bool,
        publishes_late_calls: bool,
        has_soft_chain: bool,
        busy_ms: &[u64],
    ) -> Self {
        // Where a late call is published, nothing can save a secret that is held up after it has left, or that was
        // timed by nodes which all lag alike. The inclusion bound is the promise that neither happens.
        let possible = |kind: Kind| match kind {
            Kind::LateSends | Kind::LaggingNode | Kind::TornBlock | Kind::FullDisk
                if publishes_late_calls =>
            {
                Kind::Sleep
            }
            other => other,
        };
        let count = rng.random_range(1..=3);
        let mut kinds: Vec<Kind> = Kind::ALL.choose_multiple(rng, count).copied().map(possible).collect();
        kinds.extend([Kind::FeeSpike, Kind::DeepReorg].into_iter().filter(|_| has_soft_chain));
        let mut plan = Self { timed: Vec::new(), aimed: Vec::new(), is_mild };
        for _ in 0..rng.random_range(1..=4) {
            let spread_ms = *[8000, 20_000, 8 * DELTA_MS].choose(rng).unwrap();
            let from_ms = (busy_ms.choose(rng).unwrap() + rng.random_range(0..spread_ms)) / 100 * 100;
            let longest_ms =
                if is_mild { MILD_MS } else { *[MILD_MS, 2 * DELTA_MS, 10 * DELTA_MS].choose(rng).unwrap() };
            let mishap = Mishap {
                kind: *kinds.choose(rng).unwrap(),
                from_ms,
                until_ms: from_ms + rng.random_range(1..=longest_ms / 100) * 100,
                chain: *[Some(0), Some(1), None].choose(rng).unwrap(),
                survivors: *[Survivors::None, Survivors::All, Survivors::Torn].choose(rng).unwrap(),
            };
            match rng.random_range(0..4) {
                0 => plan.aimed.push((Cue::Sends(rng.random_range(1..8)), mishap)),
                1 => plan.aimed.push((Cue::Escrow, mishap)),
                _ => plan.add(mishap),
            }
        }
        plan
    }

    fn add(&mut self, mishap: Mishap) {
        let is_apart = |other: &Mishap| {
            mishap.from_ms > other.until_ms + 2 * DELTA_MS || other.from_ms > mishap.until_ms + 2 * DELTA_MS
        };
        if !self.is_mild || self.timed.iter().all(is_apart) {
            self.timed.push(mishap);
        }
    }

    pub(super) fn has(&self, is_it: fn(Kind) -> bool) -> bool {
        self.timed.iter().chain(self.aimed.iter().map(|(_, mishap)| mishap)).any(|mishap| is_it(mishap.kind))
    }

    /// Sets off what waits for this call, the agent's `count`th. A harsh mishap often ends about one of the deal's
    /// last deadlines.
    pub(super) fn saw_send(&mut self, rng: &mut SmallRng, call: &Outgoing, count: usize, now_ms: u64) {
        let is_cued = |(cue, _): &mut (Cue, Mishap)| match *cue {
            Cue::Sends(awaited) => awaited == count,
            Cue::Escrow => call.call.action.funds() == Some(Funds::Asset),
        };
        for (_, mishap) in self.aimed.extract_if(.., is_cued).collect::<Vec<_>>() {
            let (terms, from_ms) = (&call.contract.agreement, now_ms + rng.random_range(1..12) * 100);
            let deadline_ms = terms.clock().end_of(terms.rules.last_step() - rng.random_range(0..3));
            let near_ms = (deadline_ms + rng.random_range(0..8000)).saturating_sub(4000) / 100 * 100;
            let is_near = !self.is_mild && near_ms > from_ms && rng.random_bool(0.8);
            self.add(Mishap {
                from_ms,
                until_ms: if is_near { near_ms } else { from_ms + mishap.length_ms() },
                ..mishap
            });
        }
    }
}
