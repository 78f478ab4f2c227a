//! Which mishaps a run has, and when each begins and ends. `harm.rs` says what each does.

use std::ops::Range;

use fastrand::Rng;

use crate::{
    harm::Undo,
    judge::{Failure, Standard},
    plan::{HOUR, MINUTE, Network, Plan, SECOND, SUBJECT, chance, pick},
    run::Run,
    story,
    themes::Theme,
};

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident $name:literal $weight:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind { $($(#[$doc])* $kind,)* }

        impl Kind {
            /// Each with its name, and how often it is drawn.
            pub const ALL: &[(Self, &str, usize)] = &[$((Self::$kind, $name, $weight),)*];
        }
    };
}

kinds! {
    Kill "kill" 4,
    Sleep "sleep" 3,
    /// The power fails at the next transaction or commit, and is back at once.
    Crash "crash" 3,
    Restore "restore" 3,
    LostDatabase "lost database" 3,
    FlippedBit "flipped bit" 2,
    FullDisk "full disk" 1,
    /// No node of a chain can be reached.
    Outage "outage" 2,
    SlowLink "slow link" 1,
    /// An endpoint other than the sound one fails or lies, and the sound one fails once as that begins.
    BadEndpoint "bad endpoint" 6,
    /// The others serve no logs, and the sound one fails once.
    LameEndpoint "lame endpoint" 1,
    /// The others claim a later head, and soon go on with empty blocks of their own. The sound one never fails.
    LaterHead "later head" 1,
    /// Bitcoin's node fails a side query, or now and then any.
    FailingMethod "failing method" 4,
    Pruning "pruning" 1,
    FeeSpike "fee spike" 5,
    /// The going rate rises by half, and stays there.
    FeeDrift "fee drift" 2,
    SlowBlocks "slow blocks" 2,
    ShallowReorg "shallow reorg" 2,
    DeepReorg "deep reorg" 2,
    /// A call that a rival has kept back lands in a second block with the last timestamp that is in time.
    TwinBlock "twin block" 0,
    Payment "payment" 2,
    /// The subject sleeps from its escrow until it is all but too late to show its secret.
    Brink "brink" 3,
    /// It is away for longer than its statement allows.
    LongAbsence "long absence" 1,
}

impl Kind {
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// Whether it keeps the subject from playing. No two of these overlap.
    pub fn is_absence(self) -> bool {
        use Kind::*;
        matches!(self, Kill | Sleep | Restore | LostDatabase | FlippedBit | Outage | Brink | LongAbsence)
    }

    /// The chains of a run that it can strike.
    fn chains(self, plan: &Plan) -> Vec<usize> {
        let leads_swap = plan.deals.len() == 1 && plan.deals[0].is_led_by_subject();
        let can_strike = |&chain: &usize| match self {
            Self::BadEndpoint | Self::LameEndpoint | Self::LaterHead => plan.endpoints[chain].0 > 1,
            Self::FailingMethod | Self::Pruning => plan.networks[chain] == Network::Bitcoin,
            Self::Brink => leads_swap && chain == plan.deals[0].gives[1].0.0,
            _ => true,
        };
        (0..2).filter(can_strike).collect()
    }
}

/// What a mishap waits for. A fair deal is soon over, so blind timing would seldom hit the moments that matter.
#[derive(Clone, Copy, Debug)]
pub enum Cue {
    Time(u64),
    /// So long after the first proposal.
    Proposal(u64),
    /// So long after the subject has sent this many transactions.
    Sends(usize, u64),
    /// The subject's asset is in a contract.
    Escrow,
    /// The rival of a swap has its asset in a contract, which is not yet confirmed.
    RivalsEscrow,
    /// So long before a rival lets go of a call that it has kept back.
    LastMoment(u64),
    /// So long before the first deal's deadline of this step.
    Deadline(u32, u64),
    /// The first transaction that the subject sends after it is back from an absence.
    Return,
}

pub struct Mishap {
    pub kind: Kind,
    pub chain: usize,
    pub cue: Cue,
    /// Whether it takes its worst form, and lasts its longest.
    pub is_worst: bool,
}

#[derive(Default)]
pub struct Mishaps {
    waiting: Vec<Mishap>,
    /// Each with its end.
    under_way: Vec<(Mishap, u64, Undo)>,
    has_begun: bool,
    /// When the last absence ended, and how many transactions the subject had sent by then.
    returned: Option<(u64, usize)>,
    absences: Vec<Range<u64>>,
    /// The least time between two absences.
    interlude_ms: u64,
}

impl Mishaps {
    /// Each run has only a few kinds, so that rare pairs of them meet often.
    pub fn new(rng: &mut Rng, plan: &Plan, theme: Option<&Theme>) -> Self {
        let possible = Kind::ALL.iter().filter(|(kind, ..)| !kind.chains(plan).is_empty());
        let urn: Vec<Kind> = possible.flat_map(|&(kind, _, weight)| vec![kind; weight]).collect();
        let kinds: Vec<Kind> = (0..rng.usize(1..=3)).map(|_| pick(rng, &urn)).collect();
        let delta_ms = plan.deals[0].delta_ms;
        let mishap = |rng: &mut Rng, kind: Kind| {
            let soon = pick(rng, &[0, 0, 20 * SECOND, 5 * MINUTE, HOUR]);
            let cue = match rng.u32(..10) {
                _ if kind == Kind::Brink => Cue::Escrow,
                ..4 if matches!(kind, Kind::BadEndpoint | Kind::FailingMethod | Kind::Pruning) => {
                    Cue::Proposal(0)
                }
                0 => Cue::Proposal(rng.u64(..=soon)),
                1..4 => Cue::Sends(rng.usize(1..=4), rng.u64(..=soon)),
                4..6 => Cue::Escrow,
                6..8 => Cue::LastMoment(rng.u64(..=soon.min(delta_ms / 4))),
                8 => Cue::Deadline(rng.u32(1..8), rng.u64(..=soon)),
                _ => Cue::Sends(1, rng.u64(..4 * delta_ms)),
            };
            Mishap { kind, chain: pick(rng, &kind.chains(plan)), cue, is_worst: false }
        };
        let mut waiting = Vec::from_iter(theme.iter().flat_map(|theme| theme.mishaps(plan)));
        let counts: &[usize] =
            if theme.is_some() { &[0, 0, 0, 0, 0, 0, 1, 2] } else { &[0, 1, 2, 2, 3, 3, 4] };
        for number in 0..pick(rng, counts) {
            waiting.push(mishap(rng, kinds[number % kinds.len()]));
        }
        if theme.is_none() && waiting.iter().any(|own| own.kind.is_absence()) && chance(rng, 30) {
            waiting.extend([Kind::FeeDrift, Kind::Kill].map(|kind| Mishap {
                kind,
                chain: 1,
                cue: Cue::Return,
                is_worst: false,
            }));
        }
        Self { waiting, interlude_ms: pick(rng, &[0, 10 * MINUTE, delta_ms / 2]), ..Self::default() }
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn is_any_under_way(&self) -> bool {
        self.under_way.iter().any(|(_, until_ms, _)| *until_ms < u64::MAX)
    }

    pub fn is_under_way(&self, is_it: impl Fn(&Mishap) -> bool) -> bool {
        self.under_way.iter().any(|(mishap, ..)| is_it(mishap))
    }

    /// How long the subject has been absent since a time.
    pub fn absent_since(&self, time_ms: u64) -> u64 {
        self.absences.iter().map(|span| span.end.saturating_sub(span.start.max(time_ms))).sum()
    }

    /// Drops those that have not begun.
    pub fn call_off(&mut self) {
        self.waiting.clear();
    }

    /// The next time at which one begins or ends.
    pub fn next_ms(&self) -> Option<u64> {
        let starts = self.waiting.iter().filter_map(|mishap| self.start_ms(mishap));
        starts.chain(self.under_way.iter().map(|(_, until_ms, _)| *until_ms)).min()
    }

    fn start_ms(&self, mishap: &Mishap) -> Option<u64> {
        let Cue::Time(time_ms) = mishap.cue else { return None };
        let is_held_up = |other: &Mishap| match mishap.kind {
            Kind::Payment | Kind::Crash => other.kind.is_absence(),
            kind if kind.is_absence() => other.kind.is_absence() || other.kind == Kind::FullDisk,
            Kind::FullDisk => other.kind.is_absence() || other.kind == Kind::FullDisk,
            kind => other.kind == kind && other.chain == mishap.chain,
        };
        let rested_ms =
            self.returned.filter(|_| mishap.kind.is_absence()).map(|(at_ms, _)| at_ms + self.interlude_ms);
        (!self.is_under_way(is_held_up)).then(|| time_ms.max(rested_ms.unwrap_or(0)))
    }
}

impl Run {
    /// Whether the subject has just sent a transaction that a mishap waits for.
    pub fn is_mishap_cued(&self) -> bool {
        let sends = self.world.get().sites[SUBJECT].sends;
        self.mishaps.waiting.iter().any(|mishap| matches!(mishap.cue, Cue::Sends(count, 0) if count <= sends))
    }

    fn time_of(&self, cue: Cue) -> Option<u64> {
        let (now_ms, sends) = (self.now_ms(), self.world.get().sites[SUBJECT].sends);
        let first = self.affairs.first()?;
        match cue {
            Cue::Time(time_ms) => Some(time_ms),
            Cue::Proposal(after_ms) => Some(now_ms + after_ms),
            Cue::Sends(count, after_ms) => (count <= sends).then_some(now_ms + after_ms),
            Cue::Escrow => self.affairs.iter().any(|affair| self.has_escrowed(affair)).then_some(now_ms),
            Cue::RivalsEscrow => {
                let (rival, world) = (1 - first.deal.subject, self.world.get());
                let (((chain, asset), units), party) = (first.deal.gives[rival], first.deal.parties[rival]);
                let mut locked = world.chains[chain].spendings(party).into_iter().flat_map(|own| own.locked);
                locked.any(|own| own.0 == asset && own.1 >= units).then_some(now_ms)
            }
            Cue::LastMoment(before_ms) => self.next_release_ms().map(|time_ms| time_ms - before_ms),
            Cue::Deadline(step, before_ms) => Some(first.agreement.clock().end_of(step) - before_ms),
            Cue::Return => self.mishaps.returned.filter(|(_, before)| *before < sends).map(|_| now_ms),
        }
    }

    /// Ends and begins the mishaps whose time has come, and returns whether any has.
    pub fn turn_mishaps(&mut self) -> Result<bool, Failure> {
        let now_ms = self.now_ms();
        if let Some(place) = self.mishaps.under_way.iter().position(|(_, until_ms, _)| *until_ms <= now_ms) {
            let (mishap, _, undo) = self.mishaps.under_way.remove(place);
            story::note("over", format_args!("{}", mishap.kind.name()));
            if mishap.kind.is_absence() {
                self.mishaps.returned = Some((now_ms, self.world.get().sites[SUBJECT].sends));
            }
            return undo(self).map(|()| true);
        }
        let is_about_money = |fault: &String| !fault.contains("cannot be used") && !fault.contains("disk");
        if self.terms.is_excused_if_unhealthy
            && self.faults().is_ok_and(|faults| faults.iter().any(is_about_money))
        {
            self.terms.is_excused_if_unhealthy = false;
            self.terms.lower_to(Standard::Offline);
        }
        if self.processes[SUBJECT].is_none() && !self.mishaps.is_under_way(|mishap| mishap.kind.is_absence())
        {
            return self.start(SUBJECT).map(|()| true);
        }
        for place in 0..self.mishaps.waiting.len() {
            let cue = self.mishaps.waiting[place].cue;
            self.mishaps.waiting[place].cue = self.time_of(cue).map_or(cue, Cue::Time);
        }
        let is_due = |mishap| self.mishaps.start_ms(mishap).is_some_and(|time_ms| time_ms <= now_ms);
        let Some(place) = self.mishaps.waiting.iter().position(is_due) else { return Ok(false) };
        let mishap = self.mishaps.waiting.remove(place);
        self.mishaps.has_begun = true;
        if let Some((span_ms, undo)) = self.strike(&mishap)? {
            let (chain, minutes) =
                (self.plan.networks[mishap.chain].name(), span_ms.min(999 * HOUR) / MINUTE);
            story::note(mishap.kind.name(), format_args!("on {chain}, for {minutes} min"));
            self.mishaps.absences.extend(mishap.kind.is_absence().then(|| now_ms..now_ms + span_ms));
            self.mishaps.under_way.push((mishap, now_ms.saturating_add(span_ms), undo));
        }
        Ok(true)
    }
}
