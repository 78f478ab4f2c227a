//! A deal compiled into its contracts and guarantees.

use crate::{
    Action, Amount, Call, Cause, ContractId, Deal, DealError, Decimal, Demand, Duty, Fact, Funds, Leg, Party,
    Payout, Rejection, Set, Signers, Site, Standing, State, Status, Step, StepName, Transfer, View,
    contract::blueprint::Protocol,
    contract::mistake::{Flaw, mistake},
    judge::balance::{Judge, Opening, Stake},
    money::unit::Unit,
    play::strategy::{Agenda, Topic},
};

/// The rules of one deal.
#[derive(Debug)]
pub struct Rules {
    deal: Deal,
    sites: Vec<Site>,
    contracts_of: Vec<Vec<ContractId>>,
    topics_of: Vec<Vec<Topic>>,
    key_owners: Vec<Party>,
    legs: Vec<Leg>,
    pub(crate) unit: Unit,
    unit_name: Option<String>,
    pub(crate) protocol: Box<dyn Protocol>,
    flaw: Flaw,
}

impl Rules {
    /// Checks a deal and works out its premiums and deadlines.
    pub fn new(deal: Deal) -> Result<Self, DealError> {
        Self::compile(deal, Flaw::default())
    }

    /// The rules with one mistake in them.
    #[cfg(feature = "mutants")]
    pub fn with_mistake(deal: Deal, mistake: crate::Mistake) -> Result<Self, DealError> {
        Self::compile(deal, Flaw { mistake: Some(mistake) })
    }

    /// The same deal, scheme and leaders with another premium on each transfer, in premium units.
    pub fn with_premiums(&self, premiums: &[Decimal]) -> Result<Self, DealError> {
        let transfers = self.deal.transfers();
        let repriced = transfers.iter().zip(premiums).map(|(own, &premium)| Transfer { premium, ..*own });
        let kind = (self.deal.kind.blueprint().with_transfers(repriced.collect()))
            .filter(|_| transfers.len() == premiums.len())
            .ok_or(DealError::Malformed("there must be one premium for each transfer"))?;
        Ok(Self::compile(Deal { kind, ..self.deal.clone() }, self.flaw)?.with_unit_name(self.unit_name()))
    }

    /// The same deal with soft deadlines on just these chains.
    pub fn with_soft_chains(&self, chains: Set) -> Result<Self, DealError> {
        let mut deal = self.deal.clone();
        deal.set_soft_chains(chains)?;
        Ok(Self::compile(deal, self.flaw)?.with_unit_name(self.unit_name()))
    }

    fn compile(deal: Deal, flaw: Flaw) -> Result<Self, DealError> {
        deal.check()?;
        let unit = Unit::new(&deal.chains)?;
        let protocol = deal.kind.blueprint().compile(&deal, &unit, flaw)?;
        let sites = protocol.sites();
        let of =
            |party| (0..sites.len()).filter(|&contract| sites[contract].parties.contains(party)).collect();
        let contracts_of = (0..deal.parties.len()).map(of).collect();
        let topics_of = (0..deal.parties.len()).map(|party| protocol.topics(party)).collect();
        let (key_owners, legs) = (protocol.key_owners(), protocol.legs());
        Ok(Self {
            deal,
            sites,
            contracts_of,
            topics_of,
            key_owners,
            legs,
            unit,
            unit_name: None,
            protocol,
            flaw,
        })
    }

    /// The same rules, with a name for the premium unit in their plans and reports. It is no part of the terms.
    #[must_use]
    pub fn with_unit_name(self, name: Option<&str>) -> Self {
        Self { unit_name: name.map(Into::into), ..self }
    }

    /// The premium unit's name, if it was given one.
    pub fn unit_name(&self) -> Option<&str> {
        self.unit_name.as_deref()
    }

    /// The deal.
    pub fn deal(&self) -> &Deal {
        &self.deal
    }

    /// The contracts.
    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    /// The contracts that concern a party. No other contract affects it.
    pub fn contracts_of(&self, party: Party) -> &[ContractId] {
        self.contracts_of.get(party).map_or(&[], Vec::as_slice)
    }

    /// The chains of those contracts, in order.
    pub fn chains_of(&self, party: Party) -> Vec<usize> {
        let mut chains: Vec<usize> = self.contracts_of(party).iter().map(|&c| self.sites[c].chain).collect();
        chains.sort_unstable();
        chains.dedup();
        chains
    }

    /// For each key, the party that holds its secret.
    pub fn key_owners(&self) -> &[Party] {
        &self.key_owners
    }

    /// The transfers in file order; in an auction, the lot and then each bidder's bid.
    pub fn legs(&self) -> &[Leg] {
        &self.legs
    }

    /// The last deadline. After it, `Settle` empties every contract, or on a soft chain a timeout does.
    pub fn last_step(&self) -> Step {
        self.protocol.last_step()
    }

    /// The step by whose end the others' full premiums are due. With no premiums it is the last.
    pub fn backing_step(&self, party: Party) -> Step {
        if self.deal.hedged { self.protocol.backing_step(party) } else { self.last_step() }
    }

    /// The step by whose end the others are bound: a party that has complied so far then locks its asset, and is paid
    /// if they leave. With no premiums they never are.
    pub fn binding_step(&self, party: Party) -> Step {
        if self.deal.hedged { self.protocol.binding_step(party) } else { self.last_step() }
    }

    /// For the checker: where to put an action among its variables.
    #[doc(hidden)]
    pub fn search_rank(&self, action: Action, is_own: bool) -> impl Ord + use<> {
        self.protocol.search_rank(action, is_own)
    }

    /// A party's steps, in order.
    pub fn steps(&self, party: Party) -> Vec<StepName> {
        self.protocol.steps(party)
    }

    /// The step to which a party's action belongs.
    pub fn step_name(&self, party: Party, action: Action) -> StepName {
        if action == Action::Settle { StepName::Settle } else { self.protocol.step_name(party, action) }
    }

    pub(crate) fn counterparties(&self, party: Party, contract: ContractId, action: Action) -> Set {
        self.protocol.counterparties(party, contract, action)
    }

    /// Every action of a contract, except `Settle`.
    pub fn actions(&self, contract: ContractId) -> Vec<Action> {
        if contract < self.sites.len() { self.protocol.actions(contract) } else { Vec::new() }
    }

    /// The sender, amount and deadline that a contract requires of an action with these signers.
    pub fn demand(
        &self,
        contract: ContractId,
        action: Action,
        signers: &Signers,
    ) -> Result<Demand, Rejection> {
        match action {
            _ if contract >= self.sites.len() => Err(Rejection::NoSuchAction),
            Action::Settle if signers.is_empty() => Ok(Demand::from_anyone(Step::MAX)),
            Action::Settle => Err(Rejection::WrongSigners),
            _ => self.protocol.demand(contract, action, signers),
        }
    }

    /// Whether [`Rules::apply`] would accept this call. `sender` is `None` for an outsider.
    pub fn check(
        &self,
        contract: ContractId,
        state: &State,
        step: Step,
        sender: Option<Party>,
        call: &Call,
    ) -> Result<(), Rejection> {
        let demand = self.demand(contract, call.action, &call.signers)?;
        let is_bid = call.action.shows_bid();
        let ceiling = || self.deal.bidding().and_then(|bidding| bidding.ceiling).unwrap_or(Amount::MAX);
        let is_let_off = mistake!(self.flaw, ShortStake if call.amount < demand.amount);
        if demand.sender.is_some() && demand.sender != sender && !mistake!(self.flaw, AnySender) {
            Err(Rejection::WrongSender)
        } else if state.has(call.action) && !mistake!(self.flaw, RepeatedCall) {
            Err(Rejection::AlreadyDone)
        } else if step > demand.deadline && !self.is_soft(contract) && !mistake!(self.flaw, NoDeadline) {
            Err(Rejection::PastDeadline)
        } else if call.action.is_timeout()
            && step < demand.deadline - Step::from(mistake!(self.flaw, EarlyTimeout))
        {
            Err(Rejection::NothingDue)
        } else if is_bid && call.amount < demand.amount && !mistake!(self.flaw, BidBelowReserve) {
            Err(Rejection::BelowReserve)
        } else if is_bid && call.amount > ceiling() && !mistake!(self.flaw, BidAboveCeiling) {
            Err(Rejection::AboveCeiling)
        } else if !is_bid && call.amount != demand.amount && !is_let_off {
            Err(Rejection::WrongAmount)
        } else if call.action != Action::Settle {
            self.protocol.admit(contract, state, call.action)
        } else if self.is_anything_due(contract, state, step) {
            Ok(())
        } else {
            Err(Rejection::NothingDue)
        }
    }

    /// The contract: takes a call made in `step`, and pays what has become due.
    /// A rejected call leaves `state` as it was.
    pub fn apply(
        &self,
        contract: ContractId,
        state: &mut State,
        step: Step,
        sender: Option<Party>,
        call: &Call,
    ) -> Result<Vec<Payout>, Rejection> {
        let fact = self.accept(contract, state, step, sender, call)?;
        if call.action != Action::Settle {
            state.put(call.action, Some(fact));
        }
        let payouts = self.due(contract, state, step);
        state.release(&payouts);
        Ok(payouts)
    }

    fn due(&self, contract: ContractId, state: &State, step: Step) -> Vec<Payout> {
        let mut payouts = Vec::new();
        for stake in state.held() {
            self.protocol.due(contract, state, stake, step, &mut payouts);
        }
        payouts
    }

    fn is_anything_due(&self, contract: ContractId, state: &State, step: Step) -> bool {
        let is_ignored = |payout: &Payout| mistake!(self.flaw, SettleIgnoresPremiums if payout.stake.funds() == Some(Funds::Premium));
        !self.due(contract, state, step).iter().all(is_ignored)
    }

    /// Whether a contract is empty and will stay so, now that every step through `closed` is over. A soft contract
    /// that was never called can still take a late first lock, which is its owner's affair alone.
    pub fn is_finished(&self, contract: ContractId, state: &State, closed: Step) -> bool {
        contract >= self.sites.len()
            || (state.held().next().is_none()
                && !self.protocol.may_take_more(contract, state, closed.saturating_add(1)))
    }

    /// Whether the deal goes through if all comply. Only an auction may not: it needs a bid that meets the reserve.
    pub fn can_complete(&self, bids: &[Option<Amount>]) -> bool {
        let Some(bidding) = self.deal.bidding() else { return true };
        bids.iter().zip(0..).any(|(&bid, party)| bidding.bid_of(party, bid).is_some())
    }

    /// What became of a leg, given the state of every contract.
    pub fn status(&self, leg: &Leg, states: &[&State]) -> Status {
        match leg.fact(states).map(|fact| fact.fate()) {
            None => Status::NeverMade,
            Some(None) => Status::Locked,
            Some(Some(Cause::Redeemed)) => Status::Redeemed,
            Some(Some(_)) => Status::Refunded,
        }
    }

    /// How a party fared, from what its contracts have paid. `states` has a place for every contract,
    /// but only the party's own are read. The guarantees speak of the time when those are finished.
    pub fn standing(&self, party: Party, states: &[&State]) -> Standing {
        let mut stakes = Vec::new();
        for &contract in self.contracts_of(party) {
            let facts = states.get(contract).map_or(&[][..], |state| state.facts());
            for Fact { call, ties_before, paid } in facts.iter().filter(|fact| !fact.paid.is_empty()) {
                let payer =
                    self.demand(contract, call.action, &call.signers).ok().and_then(|demand| demand.sender);
                let stake = Stake::new(contract, call.action, payer, call.amount);
                let opened = call.action.opening().and_then(|opening| states[contract].amount(opening));
                let opening = opened.map(|bid| Opening::new(bid, None));
                stakes.push(Stake { place: *ties_before, opening, paid: paid.clone(), ..stake });
            }
        }
        self.judge().standing(&self.judge().account(party, &stakes))
    }

    /// The judge of this deal's balances.
    pub fn judge(&self) -> Judge<'_> {
        Judge {
            deal: &self.deal,
            promise: self.deal.kind.blueprint(),
            sites: &self.sites,
            legs: &self.legs,
            shape: &*self.protocol,
            unit: &self.unit,
        }
    }

    /// What a leg's sender is owed if it is locked in vain, in premium units, after rounding.
    pub fn premium_on(&self, leg: &Leg) -> Decimal {
        self.unit.units(leg.premium.signed())
    }

    /// The symbol and decimals of one kind of money in a contract.
    pub fn currency(&self, contract: ContractId, funds: Funds) -> (&str, u8) {
        let Some(site) = self.sites.get(contract) else { return ("", 0) };
        let (asset, chain) = (&self.deal.assets[site.asset], &self.deal.chains[site.chain]);
        match funds {
            Funds::Asset => (&asset.symbol, asset.decimals),
            Funds::Premium => (&chain.coin, chain.decimals),
        }
    }

    /// The most that a party can be asked to put into each contract: its assets, with `bid` as its bid,
    /// and all its premiums. Refunds that arrive along the way are not counted on. A bidder with no bid
    /// is asked for nothing.
    pub fn stakes(&self, party: Party, bid: Option<Amount>) -> Vec<(ContractId, Action, Amount)> {
        let bidding = self.deal.bidding().filter(|bidding| bidding.is_bidder(party));
        let lock = bidding.zip(bid).map(|(bidding, bid)| bidding.ceiling.unwrap_or(bid));
        if bidding.is_some() && lock.is_none() {
            return Vec::new();
        }
        let legs = self.legs.iter().filter(|leg| leg.from == party && !leg.is_trade);
        let assets = legs.filter_map(|leg| Some((leg.contract, leg.action, leg.amount.or(lock)?)));
        let premiums = self.protocol.premiums().into_iter().filter(|line| line.payer == party).map(|line| {
            (line.contract, line.action, self.unit.coins(self.sites[line.contract].chain, line.quanta))
        });
        assets.chain(premiums).collect()
    }

    /// The topics of a party. [`Rules::wanted`] is what it wants on each, and its settlements.
    pub fn topics(&self, party: Party) -> &[Topic] {
        self.topics_of.get(party).map_or(&[], Vec::as_slice)
    }

    /// The part of [`Rules::wanted`] on one topic, which is empty unless the topic is the party's. Given a contract,
    /// it is the part on that one, and reads less of the others.
    pub fn wanted_at(&self, view: &View<'_>, topic: Topic, contract: Option<ContractId>) -> Vec<Duty> {
        let is_own = self.topics(view.me).contains(&topic);
        let Some(mut agenda) = self.agenda(view).filter(|_| is_own) else { return Vec::new() };
        contract.into_iter().for_each(|contract| agenda.focus_on(contract));
        self.protocol.duties(&mut agenda, topic);
        let mut duties = agenda.finish();
        duties.retain(Duty::is_wanted);
        duties
    }

    /// The first half of [`Rules::apply`]: the fact that an accepted call adds.
    pub fn accept(
        &self,
        contract: ContractId,
        state: &State,
        step: Step,
        sender: Option<Party>,
        call: &Call,
    ) -> Result<Fact, Rejection> {
        self.check(contract, state, step, sender, call)?;
        Ok(state.fact_for(call))
    }

    /// The second half, for one stake that the contract holds: what it pays out of it in this step.
    pub fn due_on(&self, contract: ContractId, state: &State, stake: Action, step: Step) -> Vec<Payout> {
        let mut payouts = Vec::new();
        if let Some(stake) = state.stake(stake).filter(|_| contract < self.sites().len()) {
            self.protocol.due(contract, state, stake, step, &mut payouts);
        }
        payouts
    }

    /// What a payout adds to a party's net premium, in the fractions of [`Rules::premium_units`].
    pub fn gain(&self, party: Party, contract: ContractId, payout: &Payout) -> i128 {
        let site = self.sites().get(contract).filter(|_| payout.stake.funds() == Some(Funds::Premium));
        let sign = i128::from(payout.to == party) - i128::from(payout.owner == party);
        site.map_or(0, |site| sign * self.unit.quanta_in(site.chain, payout.amount))
    }

    /// A sum of [`Rules::gain`]s in premium units.
    pub fn premium_units(&self, gains: i128) -> Decimal {
        self.unit.units(gains)
    }

    /// Part of [`Rules::standing`]: whether the party is safe, and the net premium that it is owed.
    pub fn claim(&self, party: Party, states: &[&State]) -> (bool, Decimal) {
        let standing = self.standing(party, states);
        (standing.safe, standing.premium_owed)
    }

    /// Every call that is the party's to make and not on chain, ready or not, in the order of its steps.
    pub(crate) fn duties(&self, view: &View<'_>) -> Vec<Duty> {
        let Some(mut agenda) = self.agenda(view) else { return Vec::new() };
        for &topic in self.topics(view.me) {
            self.protocol.duties(&mut agenda, topic);
        }
        for &contract in self.contracts_of(view.me) {
            let sight = &view.sights[contract];
            let is_due = self.is_anything_due(contract, sight.state, sight.closed.saturating_add(1));
            if is_due && !mistake!(self.flaw, NobodySettles) {
                agenda.settle(contract);
            }
        }
        agenda.finish()
    }

    /// An empty agenda, unless the view is of another deal.
    fn agenda<'a>(&'a self, view: &'a View<'a>) -> Option<Agenda<'a>> {
        let fits = view.sights.len() == self.sites.len() && view.me < self.deal.parties.len();
        let (protocol, contracts) = (&*self.protocol, self.contracts_of(view.me));
        fits.then(|| Agenda::new(protocol, protocol, contracts, &self.key_owners, view))
    }

    /// The parties whose bids count, the highest first.
    pub(crate) fn ranking(&self, view: &View<'_>) -> Vec<Party> {
        self.agenda(view).map_or(Vec::new(), |agenda| self.protocol.ranking(&agenda))
    }

    /// The compliant strategy: the calls that the party wants on chain now, in the order of its steps.
    pub fn wanted(&self, view: &View<'_>) -> Vec<Duty> {
        let mut duties = self.duties(view);
        duties.retain(Duty::is_wanted);
        duties
    }

    /// The call that the party expects to make next, whether or not its condition holds yet.
    pub fn next_duty(&self, view: &View<'_>) -> Option<Duty> {
        let open = |duty: &Duty| view.sights[duty.contract].closed < duty.deadline;
        self.duties(view).into_iter().filter(open).min_by_key(|duty| (!duty.ready, duty.deadline))
    }
}
