//! One deal, as the agent holds it.

use std::{collections::BTreeMap, sync::Arc};

use earnest_core::{
    Action, Agreement, Amount, Call, ContractId, ContractView, Disclosed, Duty, Envelope, History, Party,
    Player, Set, Signers, View, is_terms_signature,
};
use earnest_link::{Contract, Preparation, UnconfirmedCall};
use earnest_proto::{
    agent::v1::{Phase, Reference},
    deal::v1::Signature,
};

use super::{
    chains::{ChainIndex, Chains, Timing},
    workload::Load,
};
use crate::Identity;

/// After the start, how long the last signatures may take to go round, if Δ is no shorter.
const SIGNING_GRACE_MS: u64 = 60_000;

#[derive(Clone)]
pub(crate) struct LiveDeal {
    pub(crate) agreement: Arc<Agreement>,
    pub(crate) me: Party,
    pub(crate) proposer: Party,
    pub(crate) phase: Phase,
    pub(crate) signatures: Vec<Option<[u8; 64]>>,
    /// Each party's peer port, if this agent is the proposer. Otherwise empty.
    pub(crate) addresses: Vec<String>,
    /// What the nonce was made from, if this agent is the proposer and any party gave a challenge.
    pub(crate) nonce_parts: Vec<[u8; 32]>,
    pub(crate) secrets: Secrets,
    /// The deal's chains that are no longer what they were when it was signed, by their place in the deal.
    pub(crate) forgotten: Vec<usize>,
    /// Whether it was found on a chain, where anyone can put terms that name the agent.
    pub(crate) is_recovered: bool,
    pub(crate) player: Player,
    pub(crate) bid: Option<Amount>,
    pub(crate) problem: String,
    /// Whether the policy signed it, and not the user.
    pub(crate) is_unattended: bool,
    /// What the agent's own contracts have accepted.
    pub(crate) history: History,
    /// Once it has finished, what the agent paid on each chain that has fees, by the chain's place in the deal.
    /// `None` where the chain could not tell.
    pub(crate) fees: Vec<(usize, Option<Amount>)>,

    /// What is set aside for each contract's fees. A restart in a spike must not price that anew.
    pub(crate) fee_reserves: BTreeMap<ContractId, Amount>,
    /// By contract and height, the time of each block whose deadlines are held against another time.
    pub(crate) mined_ms: BTreeMap<(ContractId, u64), u64>,
    /// What has been settled at signing, for each contract on a chain that asks for it.
    pub(crate) preparations: Vec<(ContractId, Preparation)>,
    /// Once it has finished, what its chains know it by.
    pub(crate) references: Vec<Reference>,

    // The rest is not stored.
    /// The contracts whose clients have been told that the agent wants its lock there.
    pub(crate) wanted_locks: Set,
    /// How often a reorg has had its history read again.
    pub(crate) reorgs: u32,
    pub(crate) links: Vec<Link>,
    /// Whether one of its chains is missing from the configuration.
    pub(crate) lacks_chain: bool,
    /// Whether an earlier process held it, and may have sent calls that have not landed yet.
    pub(crate) is_resumed: bool,
    /// Whether this process has ever chosen to lock something in it.
    pub(crate) has_chosen_lock: bool,
    pub(crate) in_flight: Vec<InFlight>,
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) load: Option<Load>,
    pub(crate) counted: Option<Counted>,
    /// Secrets seen in blocks that are not yet confirmed, each with its key.
    pub(crate) overheard: Vec<(usize, [u8; 32])>,
    /// Hashkeys and votes seen in such blocks.
    pub(crate) unconfirmed: Vec<UnconfirmedCall>,
    /// Those of its own that some node has taken.
    pub(crate) delivered: Vec<Action>,
    /// Of what the player has chosen to disclose, that which may have left the process. Play goes by this alone, so
    /// that a secret which was held back is chosen again as a first reveal.
    pub(crate) sent_out: Disclosed,
    /// The phase in which a peer's answer would end it, once the chains show that it was never played.
    pub(crate) giving_up: Option<Phase>,
    /// The parties that are known to have the agent's offer.
    pub(crate) reached: Set,
    pub(crate) writing: Option<Writing>,
    /// Whether it waits in the queue for a look.
    pub(crate) is_queued: bool,
}

/// How the agent comes by its secrets in a deal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Secrets {
    /// They follow from its key and the draft.
    #[default]
    FromDraft,
    /// They follow from those and this salt.
    Salted([u8; 32]),
    /// They were salted, and the salt was lost with the database.
    Lost,
}

/// A change of phase that is on its way to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Writing {
    Signature,
    Activation,
    /// It has finished, and its record waits for the chains to tell its fees.
    Fees,
    Ending,
}

/// Joins one of the deal's chains, on which the agent has contracts, to one of the agent's.
#[derive(Clone)]
pub(crate) struct Link {
    /// Its place in the deal.
    pub(crate) chain: usize,
    pub(crate) chain_index: ChainIndex,
    /// Whether the history holds all that the chain has streamed.
    pub(crate) is_synced: bool,
    /// Whether the chain can mine a lock at any later time, unless it is cancelled.
    pub(crate) is_soft: bool,
    /// The deal's entry among the chain's timers.
    pub(crate) timer_ms: Option<u64>,
}

/// A call that has been chosen, and is not to be sent again until it should have landed.
#[derive(Clone)]
pub(crate) struct InFlight {
    pub(crate) contract: ContractId,
    pub(crate) action: Action,
    /// Whether it would first give out a secret or a vote.
    pub(crate) discloses: bool,
    /// Once the chain's next block is this late, the call counts as lost. `None` until sending it has ended.
    pub(crate) lost_ms: Option<u64>,
}

/// Money set aside for one call. That for `Settle` stands for a contract's fees.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reservation {
    pub(crate) chain_index: ChainIndex,
    pub(crate) contract: ContractId,
    pub(crate) action: Action,
    pub(crate) amount: Amount,
}

impl Reservation {
    /// The part of it that is for fees.
    pub(crate) fn for_fees(&self) -> u128 {
        if self.action == Action::Settle { self.amount.units() } else { 0 }
    }
}

/// How a deal was added to the totals of what is locked, so that it leaves them alike whatever has changed since.
#[derive(Clone, Copy)]
pub(crate) struct Counted {
    pub(crate) bid: Option<Amount>,
    /// Those of the other parties that were no strangers.
    pub(crate) peers: Set,
}

impl LiveDeal {
    pub(crate) fn new(agreement: Arc<Agreement>, me: Party, proposer: Party) -> Self {
        Self {
            phase: Phase::Offered,
            signatures: vec![None; agreement.keys.len()],
            history: History::new(agreement.rules.clone(), agreement.start_ms),
            addresses: Vec::new(),
            nonce_parts: Vec::new(),
            secrets: Secrets::default(),
            forgotten: Vec::new(),
            is_recovered: false,
            player: Player::default(),
            bid: None,
            problem: String::new(),
            fees: Vec::new(),
            fee_reserves: BTreeMap::new(),
            mined_ms: BTreeMap::new(),
            preparations: Vec::new(),
            references: Vec::new(),
            wanted_locks: Set::default(),
            is_unattended: false,
            reorgs: 0,
            links: Vec::new(),
            lacks_chain: false,
            is_resumed: false,
            has_chosen_lock: false,
            in_flight: Vec::new(),
            reservations: Vec::new(),
            load: None,
            counted: None,
            overheard: Vec::new(),
            unconfirmed: Vec::new(),
            delivered: Vec::new(),
            sent_out: Disclosed::default(),
            giving_up: None,
            reached: Set::default(),
            writing: None,
            is_queued: false,
            agreement,
            me,
            proposer,
        }
    }

    /// Links it to the agent's chains, and returns the places of those that the agent does not have.
    pub(crate) fn link(&mut self, chains: &Chains, is_synced: bool) -> Vec<usize> {
        let mut missing = Vec::new();
        for chain in self.agreement.rules.chains_of(self.me) {
            match chains.find(self.chain_name(chain)) {
                Some(chain_index) => {
                    let is_soft = chains[chain_index].habits.has_soft_deadlines
                        && self.agreement.rules.deal().soft_chains().contains(chain);
                    self.links.push(Link { chain, chain_index, is_synced, is_soft, timer_ms: None });
                }
                None => missing.push(chain),
            }
        }
        self.links.shrink_to_fit();
        missing
    }

    pub(crate) fn chain_name(&self, chain: usize) -> &str {
        &self.agreement.rules.deal().chains[chain].name
    }

    /// Every party but the agent.
    pub(crate) fn others(&self) -> impl Iterator<Item = Party> + use<> {
        let me = self.me;
        (0..self.signatures.len()).filter(move |&party| party != me)
    }

    pub(crate) fn chain_indexes(&self) -> impl Iterator<Item = ChainIndex> {
        self.links.iter().map(|link| link.chain_index)
    }

    /// The place among the links of a contract's chain.
    fn place_of(&self, contract: ContractId) -> Option<usize> {
        let chain = self.agreement.rules.sites().get(contract)?.chain;
        self.links.iter().position(|link| link.chain == chain)
    }

    pub(crate) fn link_of(&self, contract: ContractId) -> Option<&Link> {
        self.links.get(self.place_of(contract)?)
    }

    /// The agent's contracts, each with its chain.
    pub(crate) fn contracts(&self) -> impl Iterator<Item = (ChainIndex, Contract)> {
        self.agreement.rules.contracts_of(self.me).iter().filter_map(|&id| {
            Some((self.link_of(id)?.chain_index, Contract { agreement: self.agreement.clone(), id }))
        })
    }

    pub(crate) fn has_signed(&self) -> bool {
        self.signatures[self.me].is_some()
    }

    pub(crate) fn is_signed_by_all(&self) -> bool {
        self.signatures.iter().all(Option::is_some)
    }

    /// Keeps the signatures that are new and good.
    pub(crate) fn add_signatures(&mut self, signatures: &[Signature]) {
        for signed in signatures.iter().take(self.signatures.len()) {
            let party = signed.party as usize;
            if party != self.me && self.signatures.get(party) == Some(&None) {
                let is_good =
                    |bytes: &_| is_terms_signature(&self.agreement.keys[party], self.agreement.id(), bytes);
                self.signatures[party] = signed.signature.as_slice().try_into().ok().filter(is_good);
            }
        }
    }

    pub(crate) fn is_synced(&self) -> bool {
        !self.lacks_chain && self.links.iter().all(|link| link.is_synced)
    }

    /// The names of the chains whose calls the history may lack.
    pub(crate) fn unread_chains(&self) -> Vec<&str> {
        let is_read = |chain: &usize| self.links.iter().any(|link| link.chain == *chain && link.is_synced);
        let chains = self.agreement.rules.chains_of(self.me).into_iter();
        let unread = chains.filter(|chain| !is_read(chain) && !self.forgotten.contains(chain));
        unread
            .filter(|_| self.has_signed() && !self.phase.is_final())
            .map(|chain| self.chain_name(chain))
            .collect()
    }

    /// Whether the agent only collects what it can: the deal can no longer go through, or nothing shows that the
    /// agent ever signed it.
    pub(crate) fn is_winding_down(&self) -> bool {
        self.secrets == Secrets::Lost
            || !self.forgotten.is_empty()
            || (self.is_recovered && !self.has_locked())
    }

    /// The chain time after which a deal that is not yet active never will be.
    pub(crate) fn expiry_ms(&self) -> u64 {
        let clock = self.agreement.clock();
        let grace_ms = if self.has_signed() { clock.delta_ms.min(SIGNING_GRACE_MS) } else { 0 };
        clock.start_ms.saturating_add(grace_ms)
    }

    pub(crate) fn present_ms(&self, chains: &Chains, now_ms: u64) -> u64 {
        chains.present_ms(self.chain_indexes(), now_ms)
    }

    /// Each link's time. A chain that is not in sync shows nothing, and with no `lands_by` the strategy neither locks
    /// nor first reveals.
    pub(crate) fn timings(&self, chains: &Chains, now_ms: u64) -> Vec<Timing> {
        let (clock, present_ms) = (self.agreement.clock(), self.present_ms(chains, now_ms));
        // Only another chain's time can show that a node lags, so none is relied on until all have told theirs.
        let has_heard_all =
            !self.lacks_chain && self.chain_indexes().all(|chain_index| chains[chain_index].head.is_some());
        let may_commit = has_heard_all && !self.is_winding_down();
        let timing = |link: &Link| {
            let timing = if link.is_synced {
                chains[link.chain_index].timing(clock, present_ms)
            } else {
                Timing::default()
            };
            Timing { lands_by: timing.lands_by.filter(|_| may_commit), ..timing }
        };
        self.links.iter().map(timing).collect()
    }

    /// The time on a contract's chain, out of [`LiveDeal::timings`].
    pub(crate) fn timing_of(&self, contract: ContractId, timings: &[Timing]) -> Timing {
        self.place_of(contract).and_then(|place| timings.get(place).copied()).unwrap_or_default()
    }

    /// Calls `look` with the agent's view.
    pub(crate) fn with_view<T>(&self, timings: &[Timing], look: impl FnOnce(&View<'_>) -> T) -> T {
        let sight = |(contract, state)| {
            let Timing { closed, lands_by, closing } = self.timing_of(contract, timings);
            ContractView { state, closed, lands_by, closing }
        };
        let sights: Vec<ContractView<'_>> = self.history.states().iter().enumerate().map(sight).collect();
        let overheard: Set = self.overheard.iter().map(|&(key, _)| key).collect();
        look(&View { me: self.me, sights: &sights, disclosed: self.sent_out, overheard, bid: self.bid })
    }

    /// Whether, on what the chains show, the agent would lock something if it had every signature and sound nodes.
    pub(crate) fn would_lock(&self, timings: &[Timing]) -> bool {
        !self.locks_wanted(timings).is_empty()
    }

    /// The contracts in which it would.
    pub(crate) fn locks_wanted(&self, timings: &[Timing]) -> Vec<ContractId> {
        let sound: Vec<Timing> =
            timings.iter().map(|&timing| Timing { lands_by: Some(0), ..timing }).collect();
        let lock = |duty: Duty| duty.call.action.funds().map(|_| duty.contract);
        self.with_view(&sound, |view| {
            self.agreement.rules.wanted(view).into_iter().filter_map(lock).collect()
        })
    }

    /// Whether the agent would lock something before any other party has.
    pub(crate) fn deposits_first(&self) -> bool {
        self.would_lock(&vec![Timing::default(); self.links.len()])
    }

    /// Whether all the agent's contracts are empty for good.
    pub(crate) fn is_over(&self, chains: &Chains, timings: &[Timing]) -> bool {
        let rules = &self.agreement.rules;
        rules.contracts_of(self.me).iter().all(|&contract| {
            let state = &self.history.states()[contract];
            if self.forgotten.contains(&rules.sites()[contract].chain) {
                // The time there may have begun again, and the agent puts nothing more in.
                self.link_of(contract).is_none_or(|link| link.is_synced && state.held().next().is_none())
            } else {
                let is_finished =
                    rules.is_finished(contract, state, self.timing_of(contract, timings).closed);
                (is_finished || self.is_left_to_other(contract, timings))
                    && !self.may_yet_be_locked(chains, contract)
            }
        })
    }

    /// Whether all that a soft contract holds is the other party's, which need never come for it.
    pub(crate) fn is_left_to_other(&self, contract: ContractId, timings: &[Timing]) -> bool {
        let (rules, closed) = (&self.agreement.rules, self.timing_of(contract, timings).closed);
        let timeout = || rules.open_timeout(contract, &self.history.states()[contract], closed);
        closed >= rules.closing_step()
            && timeout().is_some_and(|(sender, _)| sender != self.me)
            && self.with_view(timings, |view| rules.wanted(view).iter().all(|duty| duty.contract != contract))
    }

    /// Whether a soft contract would take a lock of the agent's, and its chain has not ruled out that one is mined.
    pub(crate) fn may_yet_be_locked(&self, chains: &Chains, contract: ContractId) -> bool {
        let (rules, state) = (&self.agreement.rules, &self.history.states()[contract]);
        let is_open = |&(own, action, amount): &(ContractId, Action, Amount)| {
            let call = Call { action, amount, signers: Signers::none() };
            own == contract && rules.check(contract, state, 0, Some(self.me), &call).is_ok()
        };
        self.link_of(contract).is_some_and(|link| {
            link.is_soft && !chains[link.chain_index].voided.contains(&(self.agreement.id(), contract))
        }) && rules.stakes(self.me, None).iter().any(is_open)
    }

    /// Whether a chain shows that the agent has played, which it does only once all have signed.
    /// After a restore from a backup, this may be the only sign of it.
    pub(crate) fn has_played(&self) -> bool {
        self.history.entries().iter().any(|entry| entry.sender == Some(self.me))
    }

    /// Whether one of the deal's contracts has taken the agent's money.
    pub(crate) fn has_locked(&self) -> bool {
        let mut accepted = self.history.entries().iter().filter(|entry| entry.result.is_ok());
        accepted.any(|entry| entry.sender == Some(self.me) && entry.call.action.funds().is_some())
    }

    /// The sealed bid that a chain holds of the agent's. After a restore it may not be the one on disk.
    pub(crate) fn committed_bid(&self, identity: &Identity) -> Option<Amount> {
        let committed = self.history.proof_of(Action::Commit { bidder: self.me })?;
        self.envelope(identity).read(committed)
    }

    /// Whether the agent has joined an auction, and its bid's own deadline has not passed.
    pub(crate) fn may_still_lock_bid(&self, chains: &Chains, now_ms: u64) -> bool {
        let rules = &self.agreement.rules;
        let demand = rules
            .legs()
            .get(self.me)
            .and_then(|leg| rules.demand(leg.contract, leg.action, &Signers::none()).ok());
        self.has_locked()
            && demand.is_some_and(|own| {
                self.present_ms(chains, now_ms) < self.agreement.clock().end_of(own.deadline)
            })
    }

    pub(crate) fn envelope<'a>(&self, identity: &'a Identity) -> Envelope<'a> {
        Envelope::new(identity.signing_key(), self.agreement.id(), self.me)
    }

    /// What the disk is to hold as out: what has left, and what waits to.
    pub(crate) fn disclosures(&self) -> Disclosed {
        let mut disclosed = self.sent_out;
        let waiting = self.in_flight.iter().filter(|flight| flight.discloses && flight.lost_ms.is_none());
        waiting.for_each(|flight| disclosed.add(flight.action));
        disclosed
    }

    /// Whether another party has locked something.
    pub(crate) fn has_others_money(&self) -> bool {
        let mut accepted = self.history.entries().iter().filter(|entry| entry.result.is_ok());
        accepted.any(|entry| entry.sender != Some(self.me) && entry.call.action.funds().is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::agreement;

    #[test]
    fn in_a_swap_only_the_first_party_deposits_first() {
        let deposits_first = |me| {
            let mut deal = LiveDeal::new(agreement("two-party"), me, 0);
            deal.links = [0, 1]
                .map(|chain| Link {
                    chain,
                    chain_index: ChainIndex(chain),
                    is_synced: true,
                    is_soft: false,
                    timer_ms: None,
                })
                .into();
            deal.deposits_first()
        };
        assert_eq!([0, 1].map(deposits_first), [true, false]);
    }
}
