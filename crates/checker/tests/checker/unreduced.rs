//! A plain search with no reduction, to compare the real one against.
//!
//! It lists states one by one. It calls `Rules::apply` and `Rules::wanted` whole, settles, keeps the
//! party's lagging views and its calls in flight, and lets the coalition sign in every order.

use std::{collections::BTreeSet, rc::Rc};

use earnest_checker::Rehearsal;
use earnest_core::{
    Action, Amount, Call, ContractId, ContractView, Deal, Disclosed, Mistake, Party, Rules, Set, Signers,
    Standing, State, Step, View,
};
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use crate::{
    deals::{auction, complete, example, parse, swap, text},
    mistakes::{mistaken, two_rounds},
    sealed::sealed,
    search::findings,
    soft::{PLACEMENTS, soft},
};

const MOST_CONTRACTS: usize = 4;
/// How many amounts are bid, from the reserve up. The tests' own bids are the middle one.
const BIDS: u64 = 5;

/// Each call that a contract accepts in some state, and the state after it.
type Accepted = Rc<[(usize, u32)]>;

/// States go by their places in [`Search::states`], and sets of calls are bits for [`Search::calls`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct World {
    on_chain: [u32; MOST_CONTRACTS],
    seen: [u32; MOST_CONTRACTS],
    /// The signed calls that the party has sent. The coalition sees them at once.
    sent: u64,
    /// The calls in flight that land in this step, and those that may land in the next.
    in_flight: [u64; 2],
    disclosed: Disclosed,
    /// The secrets that the coalition has shown outside any block.
    overheard: Set,
}

/// Whether the party's view of a contract may fall behind. Its calls are delayed either way.
#[derive(Clone, Copy, PartialEq)]
enum Views {
    Lagging,
    /// For deals on which lagging views give too many states to list in a test.
    Current,
}

struct Search<'a> {
    views: Views,
    rules: &'a Rules,
    me: Party,
    bid: Option<Amount>,
    step: Step,
    calls: Vec<(ContractId, Option<Party>, Call)>,
    states: IndexSet<State, FxBuildHasher>,
    /// In this step: what a contract accepts in a state.
    accepted: FxHashMap<(ContractId, u32), Accepted>,
    /// In this step: for a view and a delay, the calls that are wanted and what is then disclosed.
    wanted: FxHashMap<Question, (u64, Disclosed)>,
}

type Question = ([u32; MOST_CONTRACTS], Disclosed, Set, Step);

fn every_order(parties: usize) -> Vec<Signers> {
    let mut orders = vec![Signers::none()];
    for next in 0.. {
        let Some(order) = orders.get(next).cloned() else { break };
        orders.extend(
            (0..parties).filter(|&party| !order.set().contains(party)).map(|party| order.then(party)),
        );
    }
    orders
}

impl<'a> Search<'a> {
    fn new(deal: &'a Rehearsal, me: Party, views: Views) -> Self {
        let (rules, mut calls) = (&*deal.rules, Vec::new());
        for &contract in rules.contracts_of(me) {
            for action in rules.actions(contract).into_iter().chain([Action::Settle]) {
                for signers in every_order(rules.deal().parties.len()) {
                    let Ok(demand) = rules.demand(contract, action, &signers) else { continue };
                    for raise in 0..if action.shows_bid() { BIDS } else { 1 } {
                        let amount = demand.amount.checked_add(Amount::from(raise)).unwrap();
                        calls.push((
                            contract,
                            demand.sender,
                            Call { action, amount, signers: signers.clone() },
                        ));
                    }
                }
            }
        }
        let states = [State::default()].into_iter().collect();
        assert!(calls.len() <= 64);
        let (accepted, wanted) = Default::default();
        Self { views, rules, me, bid: deal.bids[me], step: 0, calls, states, accepted, wanted }
    }

    fn accepted(&mut self, contract: ContractId, before: u32) -> Accepted {
        let accepted = self.accepted.entry((contract, before)).or_insert_with(|| {
            let here = self.calls.iter().enumerate().filter(|(_, call)| call.0 == contract);
            let after = here.filter_map(|(id, (_, sender, call))| {
                let mut state = self.states[before as usize].clone();
                self.rules.apply(contract, &mut state, self.step, *sender, call).ok()?;
                Some((id, self.states.insert_full(state).0 as u32))
            });
            after.collect()
        });
        accepted.clone()
    }

    fn coalition_can_send(&self, world: &World, id: usize) -> bool {
        let (_, sender, call) = &self.calls[id];
        let mut sent = Set(world.sent).iter().map(|id| &self.calls[id].2);
        match (call.signers.iter().position(|signer| signer == self.me), call.action) {
            _ if *sender == Some(self.me) => false,
            (Some(place), action) => sent.any(|own| {
                own.action.shares_signatures(action)
                    && own.signers.iter().take(place + 1).eq(call.signers.iter().take(place + 1))
            }),
            (None, Action::Reveal { key }) if self.rules.key_owners()[key] == self.me => {
                world.disclosed.keys.contains(key)
            }
            _ => true,
        }
    }

    /// The party sends what it wants, sure that it will land within `delay` steps.
    fn act(&mut self, world: World, delay: Step) -> World {
        let &mut (calls, disclosed) =
            self.wanted.entry((world.seen, world.disclosed, world.overheard, delay)).or_insert_with(|| {
                let (closed, lands_by) = (self.step - 1, Some(self.step + delay));
                let sight = |&state: &u32| ContractView {
                    state: &self.states[state as usize],
                    closed,
                    lands_by,
                    closing: false,
                };
                let sights: Vec<ContractView<'_>> =
                    world.seen[..self.rules.sites().len()].iter().map(sight).collect();
                let (mut calls, mut disclosed) = (0, world.disclosed);
                let view = View {
                    me: self.me,
                    sights: &sights,
                    disclosed,
                    overheard: world.overheard,
                    bid: self.bid,
                };
                for duty in self.rules.wanted(&view) {
                    calls |= 1
                        << self
                            .calls
                            .iter()
                            .position(|call| (call.0, &call.2) == (duty.contract, &duty.call))
                            .unwrap();
                    if duty.discloses {
                        disclosed.add(duty.call.action);
                    }
                }
                (calls, disclosed)
            });
        let signed: Set = Set(calls).iter().filter(|&id| !self.calls[id].2.signers.is_empty()).collect();
        let mut in_flight = world.in_flight;
        in_flight[delay as usize] |= calls;
        in_flight[1] &= !in_flight[0];
        World { sent: world.sent | signed.0, in_flight, disclosed, ..world }
    }

    fn successors(&mut self, world: World) -> Vec<World> {
        let mut next = Vec::new();
        // Where anyone may present a secret, the coalition's doing so covers this.
        if !self.rules.deal().soft_chains().is_empty() && self.rules.key_owners()[0] != self.me {
            next.push(self.act(World { overheard: Set::below(1), ..world }, 0));
        }
        for &contract in self.rules.contracts_of(self.me) {
            let accepted = self.accepted(contract, world.on_chain[contract]);
            let landed = |mut world: World, id: usize| {
                let after = accepted.iter().find(|accepted| accepted.0 == id);
                world.on_chain[contract] = after.map_or(world.on_chain[contract], |accepted| accepted.1);
                world
            };
            let own = Set(world.in_flight[0] | world.in_flight[1])
                .iter()
                .filter(|&id| self.calls[id].0 == contract);
            for id in own {
                let mut after = landed(world, id);
                after.in_flight = world.in_flight.map(|calls| calls & !(1 << id));
                next.push(after);
            }
            let coalitions = accepted.iter().filter(|accepted| self.coalition_can_send(&world, accepted.0));
            next.extend(coalitions.map(|accepted| landed(world, accepted.0)));
            if world.seen[contract] != world.on_chain[contract] {
                let mut looked = world;
                looked.seen[contract] = world.on_chain[contract];
                next.extend([self.act(looked, 0), self.act(looked, 1)]);
            }
        }
        if self.views == Views::Current {
            next.iter_mut().for_each(|world| *world = self.act(World { seen: world.on_chain, ..*world }, 0));
        }
        next
    }

    fn standings(mut self) -> BTreeSet<Standing> {
        let mut ends = vec![World::default()];
        for step in 1..=self.rules.closing_step() + 1 {
            (self.step, self.accepted, self.wanted) = (step, FxHashMap::default(), FxHashMap::default());
            // By the start of a step, the party has seen all of the one before.
            let caught_up =
                |world: &World| World { seen: world.on_chain, in_flight: [world.in_flight[1], 0], ..*world };
            let mut reached: FxHashSet<World> =
                ends.iter().map(|world| self.act(caught_up(world), 0)).collect();
            let mut open: Vec<World> = reached.iter().copied().collect();
            while let Some(world) = open.pop() {
                open.extend(self.successors(world).into_iter().filter(|&next| reached.insert(next)));
            }
            ends = reached.into_iter().filter(|world| world.in_flight[0] == 0).collect();
        }
        let standing = |on_chain: &[u32; MOST_CONTRACTS]| {
            let collected = |(contract, &state): (ContractId, &u32)| {
                let state = &self.states[state as usize];
                let timeout = self.rules.open_timeout(contract, state, self.step);
                let is_coalitions = timeout.is_some_and(|(sender, _)| sender != self.me);
                if is_coalitions { self.rules.collected(contract, state) } else { state.clone() }
            };
            let states: Vec<State> = on_chain.iter().enumerate().map(collected).collect();
            let states: Vec<&State> = states.iter().collect();
            assert!(states.iter().all(|state| state.held().next().is_none()));
            self.rules.standing(self.me, &states)
        };
        let finals: FxHashSet<_> = ends.iter().map(|world| world.on_chain).collect();
        finals.iter().map(standing).collect()
    }
}

fn assert_same_payoffs(deal: &Rehearsal, views: Views) {
    for (party, reduced) in findings(deal).standings.into_iter().enumerate() {
        assert!(!reduced.is_empty());
        assert_eq!(reduced, Search::new(deal, party, views).standings(), "party {party}");
    }
}

#[test]
fn two_party_swaps() {
    for deal in [example("two-party"), parse(text("two-party"), true, None), two_rounds(["500", "70"])] {
        assert_same_payoffs(&deal, Views::Lagging);
    }
}

#[test]
fn soft_deadlines() {
    for chains in PLACEMENTS {
        assert_same_payoffs(&soft(chains, false), Views::Lagging);
        assert_same_payoffs(&soft(chains, true), Views::Lagging);
        assert_same_payoffs(&mistaken(&soft(chains, false), Mistake::NoStepAfterSecret), Views::Lagging);
    }
}

#[test]
fn a_ring_of_three() {
    assert_same_payoffs(&example("ring"), Views::Lagging);
}

#[test]
fn an_unhedged_digraph() {
    assert_same_payoffs(&parse(text("two-cycles"), true, None), Views::Lagging);
}

#[test]
fn two_leaders() {
    assert_same_payoffs(&swap("scheme='paths'\nleaders=['p0','p1']", complete(2)), Views::Current);
}

#[test]
fn scheme_tree() {
    assert_same_payoffs(&swap("scheme='tree'\nleaders=['p0']", complete(2)), Views::Current);
}

fn with_middle_bids(mut deal: Rehearsal) -> Rehearsal {
    for bid in deal.bids.iter_mut().flatten() {
        *bid = bid.checked_add(Amount::from(BIDS / 2)).unwrap();
    }
    deal
}

#[test]
fn auctions() {
    for (bids, views) in [(&[50][..], Views::Lagging), (&[50, 50], Views::Current)] {
        assert_same_payoffs(&with_middle_bids(auction(bids)), views);
    }
}

#[test]
fn sealed_auctions() {
    for (pay, bids, views) in
        [("first-price", vec![50], Views::Lagging), ("second-price", vec![50, 50], Views::Current)]
    {
        assert_same_payoffs(&with_middle_bids(sealed(pay, bids)), views);
    }
}

/// With four parties a hashkey has many orders of signers for each length, with the victim in any place.
#[test]
fn hashkeys_kept_as_their_length() {
    let ring = swap("scheme='paths'\nleaders=['p0']", (0..4).map(|party| (party, (party + 1) % 4)));
    let base = Rules::new(Deal { hedged: false, ..ring.rules.deal().clone() }).unwrap();
    let base = Rehearsal { rules: base.into(), ..ring };
    assert_same_payoffs(&base, Views::Lagging);
    assert_same_payoffs(&mistaken(&base, Mistake::FlatHashkeyDeadline), Views::Lagging);
}

#[test]
fn payouts_under_the_wrong_label() {
    let pair = swap("scheme='paths'\nleaders=['p0']", complete(2));
    for mistake in [Mistake::RefundToRecipient, Mistake::ForfeitToDepositor] {
        assert_same_payoffs(&mistaken(&pair, mistake), Views::Lagging);
    }
}

#[test]
fn rules_with_mistakes() {
    let pair = swap("scheme='paths'\nleaders=['p0']", complete(2));
    for mistake in
        [Mistake::FlatHashkeyDeadline, Mistake::RejectPremiumAfterKey, Mistake::UnactivatedTransfer]
    {
        assert_same_payoffs(&mistaken(&pair, mistake), Views::Lagging);
    }
    assert_same_payoffs(&mistaken(&example("two-party"), Mistake::LeaderGivesUp), Views::Lagging);
}
