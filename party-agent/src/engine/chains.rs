//! What the agent knows of each chain: its time, the deals that wait on it, and the calls bound for it.

use std::{
    collections::BTreeSet,
    ops::{Index, IndexMut},
    sync::Arc,
};

use earnest_core::{Clock, ContractId, DealId, Step, fold_name};
use earnest_link::{ChainError, ChainInfo, ChainRules, Fees, Habits, Head, KnownAsset};

use super::{outbox::Outbox, purse::Purse, streak::Streak};
use crate::refusal::Refusal;

/// A chain's place in the agent's configuration, as against its place in a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChainIndex(pub(crate) usize);

/// One chain's time, in a deal's steps. The fields are those of [`earnest_core::ContractView`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timing {
    pub(crate) closed: Step,
    pub(crate) lands_by: Option<Step>,
    pub(crate) closing: bool,
}

pub(crate) struct ChainState {
    pub(crate) name: String,
    pub(crate) rules: Arc<dyn ChainRules>,
    pub(crate) habits: Habits,
    pub(crate) info: Option<ChainInfo>,
    pub(crate) head: Option<Head>,
    /// Why the stream is down, while it is.
    pub(crate) error: Option<ChainError>,
    /// The deals with a claim that bids less than it should, for want of money.
    pub(crate) underfunded: Vec<DealId>,
    /// The contracts that the agent's own lock can no longer reach.
    pub(crate) voided: BTreeSet<(DealId, ContractId)>,
    /// How its node has taken calls, and requests for the time.
    pub(crate) sends: Streak,
    pub(crate) questions: Streak,
    /// Whether the user allows it to be another chain than before, until its node is first accepted.
    pub(crate) may_forget: bool,
    /// Whether a new block has been seen to arrive. Until then the node may have stalled long ago.
    ticking: bool,
    /// A chain time, and what the monotonic clock said when it was that time.
    anchor: Option<(u64, u64)>,
    /// The chain's time when this process first heard of it.
    first_heard_ms: Option<u64>,
    /// Requests for contracts' calls that are not yet answered.
    pub(crate) fetching: usize,
    /// Deals to look at once the next block is this late.
    pub(crate) timers: BTreeSet<(u64, DealId)>,
    pub(crate) outbox: Outbox,
    pub(crate) purse: Purse,
}

impl ChainState {
    pub(crate) fn new(name: String, rules: Arc<dyn ChainRules>) -> Self {
        Self {
            name,
            habits: rules.habits(),
            rules,
            info: None,
            head: None,
            error: None,
            underfunded: Vec::new(),
            voided: BTreeSet::new(),
            sends: Streak::default(),
            questions: Streak::default(),
            may_forget: false,
            ticking: false,
            anchor: None,
            first_heard_ms: None,
            fetching: 0,
            timers: BTreeSet::new(),
            outbox: Outbox::default(),
            purse: Purse::default(),
        }
    }

    /// Takes a new head, and returns whether anything about the chain has changed.
    pub(crate) fn advance(&mut self, head: Head, now_ms: u64) -> bool {
        let was_down = self.error.take().is_some();
        if was_down {
            (self.sends, self.questions) = Default::default();
        }
        // The head of a node that lags must not undo what was already seen.
        if self.head.is_some_and(|seen| head.height <= seen.height && head.tip_ms <= seen.tip_ms) {
            return was_down;
        }
        self.ticking |= self.head.is_some();
        self.head = Some(head);
        self.first_heard_ms.get_or_insert(head.tip_ms);
        self.learn_time(head.tip_ms, now_ms);
        true
    }

    /// Notes that the chain has reached this time.
    pub(crate) fn learn_time(&mut self, time_ms: u64, now_ms: u64) {
        // Anchoring afresh at each answer would round the clock's slowness away.
        if time_ms >= self.present_ms(now_ms) {
            self.anchor = Some((time_ms, now_ms));
        }
    }

    pub(crate) fn fees(&self) -> Option<Fees> {
        self.info.as_ref()?.fees
    }

    pub(crate) fn coin(&self) -> Option<&KnownAsset> {
        self.info.as_ref()?.known.assets.first()
    }

    pub(crate) fn is_manual(&self) -> bool {
        self.info.as_ref().is_some_and(|info| info.manual)
    }

    pub(crate) fn inclusion_bound_ms(&self) -> u64 {
        self.info.as_ref().map_or(0, |info| info.inclusion_bound_ms)
    }

    pub(crate) fn block_interval_ms(&self) -> u64 {
        self.info.as_ref().map_or(0, |info| info.known.block_interval_ms)
    }

    /// The chain's time now: the latest that it has told, carried on by the machine's monotonic clock.
    /// That clock is counted a little slow, so that the blocks correct its drift in either direction.
    pub(crate) fn present_ms(&self, now_ms: u64) -> u64 {
        let Some((time_ms, then_ms)) = self.anchor else { return 0 };
        let elapsed_ms = if self.is_manual() { 0 } else { now_ms.saturating_sub(then_ms) };
        time_ms.saturating_add(elapsed_ms - elapsed_ms / 64)
    }

    /// Why the node is failing when the time is `present_ms`, if it is.
    fn failing(&self, present_ms: u64) -> Option<&'static str> {
        let Some(head) = self.head.filter(|_| self.info.is_some() && self.error.is_none()) else {
            return Some("it is not connected");
        };
        let allowed_ms = self.inclusion_bound_ms().saturating_add(self.block_interval_ms());
        (present_ms.saturating_sub(head.tip_ms) > allowed_ms).then_some("its node is behind or stalled")
    }

    /// Why the chain cannot be relied on when the time is `present_ms`, if it cannot.
    pub(crate) fn doubt(&self, present_ms: u64) -> Option<&'static str> {
        let is_unproven = !self.ticking && !self.is_manual();
        self.failing(present_ms).or(is_unproven.then_some("it has not yet been seen to make a block"))
    }

    /// As [`ChainState::doubt`], in full.
    pub(crate) fn problem(&self, present_ms: u64) -> Option<String> {
        let told = self.error.as_ref().map(ChainError::to_string);
        told.or_else(|| self.doubt(present_ms).map(str::to_owned))
    }

    /// As [`ChainState::problem`], but a node that has merely had no time to make a block is not at fault.
    pub(crate) fn fault(&self, present_ms: u64) -> Option<String> {
        self.failing(present_ms).and_then(|_| self.problem(present_ms))
    }

    pub(crate) fn unavailable(&self, why: impl ToString) -> Refusal {
        Refusal::ChainUnavailable { chain: self.name.clone(), why: why.to_string() }
    }

    /// The chain's description, if its node answers.
    pub(crate) fn connected(&self) -> Result<&ChainInfo, String> {
        match &self.error {
            Some(error) => Err(error.to_string()),
            None => self.info.as_ref().ok_or_else(|| "it is not connected".into()),
        }
    }

    /// The chain's description, if the agent relies on it when the time is `present_ms`.
    pub(crate) fn usable(&self, present_ms: u64) -> Result<&ChainInfo, Refusal> {
        match (self.problem(present_ms), &self.info) {
            (None, _) if self.fetching > 0 => Err(self.unavailable("the agent is catching up")),
            (None, Some(info)) => Ok(info),
            (why, _) => Err(self.unavailable(why.unwrap_or_default())),
        }
    }

    pub(crate) fn timing(&self, clock: Clock, present_ms: u64) -> Timing {
        let Some(head) = self.head else { return Timing::default() };
        let closed = clock.closed_before(head.next_ms);
        let lands_ms = present_ms.saturating_add(self.inclusion_bound_ms());
        Timing {
            closed,
            lands_by: self.doubt(present_ms).is_none().then(|| clock.step_at(lands_ms)),
            closing: head
                .next_ms
                .max(head.tip_ms.saturating_add(self.block_interval_ms()))
                .saturating_add(self.block_interval_ms())
                > clock.end_of(closed.saturating_add(1)),
        }
    }

    /// The earliest time that the next block can have.
    pub(crate) fn next_ms(&self) -> u64 {
        self.head.map_or(0, |head| head.next_ms)
    }

    /// The [`ChainState::next_ms`] at which a call sent now is overdue. That counts from confirmed blocks,
    /// and the call is due in the newest, so the distance between them is taken off.
    pub(crate) fn lost_ms(&self, now_ms: u64) -> u64 {
        let unconfirmed_ms = self.head.map_or(0, |head| head.tip_ms.saturating_sub(head.next_ms));
        let due_ms = self.present_ms(now_ms).saturating_add(self.inclusion_bound_ms());
        due_ms.saturating_add(1).saturating_sub(unconfirmed_ms)
    }

    /// The [`ChainState::next_ms`] from which the confirmed blocks show all that an earlier process has sent.
    pub(crate) fn earlier_sends_land_ms(&self) -> u64 {
        let wait_ms = self.inclusion_bound_ms().saturating_add(1);
        self.first_heard_ms.map_or(u64::MAX, |time_ms| time_ms.saturating_add(wait_ms))
    }

    /// Takes a deal whose timer has run out.
    pub(crate) fn pop_timer(&mut self) -> Option<DealId> {
        self.timers.first().filter(|(at_ms, _)| *at_ms <= self.next_ms())?;
        self.timers.pop_first().map(|(_, deal)| deal)
    }
}

/// The agent's chains, by [`ChainIndex`].
pub(crate) struct Chains(pub(crate) Vec<ChainState>);

impl Chains {
    pub(crate) fn indexes(&self) -> impl Iterator<Item = ChainIndex> + use<> {
        (0..self.0.len()).map(ChainIndex)
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, ChainState> {
        self.0.iter()
    }

    pub(crate) fn find(&self, name: &str) -> Option<ChainIndex> {
        let folded = || {
            let folded = fold_name(name);
            self.iter().position(|chain| fold_name(&chain.name) == folded)
        };
        self.iter().position(|chain| chain.name == name).or_else(folded).map(ChainIndex)
    }

    pub(crate) fn named(&self, name: &str) -> Result<ChainIndex, Refusal> {
        self.find(name).ok_or_else(|| Refusal::UnknownChain(name.into()))
    }

    /// The time as these chains tell it: the latest of them, since a node can lag but not lead.
    pub(crate) fn present_ms(&self, chain_indexes: impl Iterator<Item = ChainIndex>, now_ms: u64) -> u64 {
        chain_indexes.map(|chain_index| self[chain_index].present_ms(now_ms)).max().unwrap_or(0)
    }
}

impl Index<ChainIndex> for Chains {
    type Output = ChainState;

    fn index(&self, chain_index: ChainIndex) -> &ChainState {
        &self.0[chain_index.0]
    }
}

impl IndexMut<ChainIndex> for Chains {
    fn index_mut(&mut self, chain_index: ChainIndex) -> &mut ChainState {
        &mut self.0[chain_index.0]
    }
}

#[cfg(test)]
mod tests {
    use earnest_link::KnownChain;

    use super::*;

    fn head(height: u64) -> Head {
        Head { height, hash: [0; 32], tip_ms: height * 1000, next_ms: height * 1000 + 1000 }
    }

    /// A chain with a block each second and an inclusion bound of two.
    fn connected() -> ChainState {
        let known = KnownChain {
            name: "c".into(),
            block_interval_ms: 1000,
            least_delta_ms: 3000,
            advised_delta_ms: None,
            assets: Vec::new(),
        };
        let (id, account, fees) = Default::default();
        let info = ChainInfo {
            known,
            id,
            account,
            accounts_are_keys: true,
            inclusion_bound_ms: 2000,
            fees,
            manual: false,
        };
        ChainState { info: Some(info), ..crate::samples::chain("c", &crate::Identity::from_seed([0; 32])) }
    }

    #[test]
    fn a_lost_call_does_not_wait_for_confirmations() {
        let mut chain = connected();
        chain.advance(head(20), 0);
        assert_eq!(chain.lost_ms(0) - chain.next_ms(), 1001);
        chain.advance(Head { tip_ms: 33_000, ..head(21) }, 0);
        assert_eq!(chain.lost_ms(0) - chain.next_ms(), 2001);
    }

    #[test]
    fn a_chain_is_trusted_only_while_its_blocks_keep_pace() {
        let mut chain = connected();
        let lands_by = |chain: &ChainState, now_ms| {
            chain.timing(Clock { start_ms: 0, delta_ms: 4000 }, chain.present_ms(now_ms)).lands_by
        };

        chain.advance(head(1), 1000);
        assert_eq!(lands_by(&chain, 1000), None, "one head does not show that the node is live");
        chain.advance(head(2), 2000);
        assert_eq!((lands_by(&chain, 2000), lands_by(&chain, 3000)), (Some(1), Some(2)));
        assert_eq!(lands_by(&chain, 6000), None, "it has stalled");
        chain.advance(head(3), 60_000);
        assert_eq!(lands_by(&chain, 60_000), None, "it makes blocks again, but old ones");
        chain.advance(head(61), 61_000);
        assert_eq!(lands_by(&chain, 61_000), Some(16));
        chain.learn_time(90_000, 61_000);
        assert_eq!(lands_by(&chain, 61_000), None, "asked afresh, the node is far ahead of its stream");
    }
}
