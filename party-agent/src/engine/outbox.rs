//! The calls that wait to go to one chain.

use std::collections::BTreeMap;

use earnest_link::Outgoing;

/// What must hold, by a time that was asked for a moment ago, for a call to leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    /// Nothing. It gives nothing away, and being late with it costs no more than not sending it.
    Open,
    /// It locks money: all the deal's chains are current, and its deadline has not passed.
    Lock,
    /// It first gives out a secret or a vote: it is sure to land in time.
    Disclosure,
    /// It repeats a secret that counts as out, and that no chain shows: its deadline has not passed.
    Repeat,
}

/// Each lane has one batch under way at a time, so a claim never waits for another chain to tell its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Open,
    Gated,
}

pub(crate) struct Queued {
    pub(crate) call: Outgoing,
    pub(crate) gate: Gate,
    pub(crate) then_crash: bool,
    /// The deal's count of reorgs when the call was chosen.
    pub(crate) reorgs: u32,
}

#[derive(Default)]
pub(crate) struct Outbox {
    /// For each lane: by deadline, and then in order of arrival.
    waiting: [BTreeMap<(u64, u64), Queued>; 2],
    is_busy: [bool; 2],
    arrivals: u64,
}

impl Outbox {
    pub(crate) fn push(&mut self, queued: Queued) {
        let lane = if queued.gate == Gate::Open { Lane::Open } else { Lane::Gated };
        self.arrivals += 1;
        self.waiting[lane as usize].insert((queued.call.deadline_ms, self.arrivals), queued);
    }

    /// Takes a free lane's most urgent calls, if it has any. It is then busy until it is [`Outbox::freed`].
    pub(crate) fn take(&mut self, lane: Lane, most: usize) -> Option<Vec<Queued>> {
        let waiting = &mut self.waiting[lane as usize];
        if waiting.is_empty() || std::mem::replace(&mut self.is_busy[lane as usize], true) {
            return None;
        }
        let mut taken: Vec<_> = std::iter::from_fn(|| waiting.pop_first()).take(most.max(1)).collect();
        // A chain that takes one thing at a time takes a deal's calls as one.
        if let Some(id) =
            taken.first().filter(|_| most <= 1).map(|(_, first)| first.call.contract.agreement.id())
        {
            taken.extend(waiting.extract_if(.., |_, queued| queued.call.contract.agreement.id() == id));
        }
        Some(taken.into_iter().map(|(_, queued)| queued).collect())
    }

    pub(crate) fn waiting(&self, lane: Lane) -> impl Iterator<Item = &Queued> {
        self.waiting[lane as usize].values()
    }

    pub(crate) fn freed(&mut self, lane: Lane) {
        self.is_busy[lane as usize] = false;
    }
}
