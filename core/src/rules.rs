//! A deal compiled into its contracts and guarantees.

use crate::{
    Action, Amount, Call, Cause, ContractId, Deal, DealError, Decimal, Demand, Funds, Kind, Leg, Party,
    Payout, Rejection, Set, Signers, Site, State, Step, StepName, auction, digraph, mistake::Flaw,
    probe::Topic, protocol::Protocol, two_party, unit::Unit,
};

/// The rules of one deal.
#[derive(Debug)]
pub struct Rules {
    deal: Deal,
    sites: Vec<Site>,
    contracts_of: Vec<Vec<ContractId>>,
    pub(crate) topics_of: Vec<Vec<Topic>>,
    key_owners: Vec<Party>,
    legs: Vec<Leg>,
    pub(crate) unit: Unit,
    pub(crate) protocol: Box<dyn Protocol>,
}

/// What became of a [`Leg`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// It has not been made.
    NeverMade,
    /// It is in its contract.
    Locked,
    /// It went to its recipient.
    Redeemed,
    /// It went back.
    Refunded,
}

impl std::fmt::Display for Status {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(match self {
            Self::NeverMade => "never made",
            Self::Locked => "locked",
            Self::Redeemed => "redeemed",
            Self::Refunded => "refunded",
        })
    }
}

/// How one party fared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Standing {
    /// Whether it got what it paid for.
    pub safe: bool,
    /// Premiums won less premiums lost, in premium units.
    pub premium_net: Decimal,
    /// The least net premium that it was promised, given what it locked in vain.
    pub premium_owed: Decimal,
}

impl Standing {
    /// Whether it got at least the premium that it was promised.
    pub fn is_hedged(&self) -> bool {
        self.premium_net >= self.premium_owed
    }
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

    fn compile(deal: Deal, flaw: Flaw) -> Result<Self, DealError> {
        deal.check()?;
        let unit = Unit::new(&deal.chains)?;
        let protocol: Box<dyn Protocol> = match &deal.kind {
            Kind::TwoParty(swap) => Box::new(two_party::Swap::new(&deal, swap, &unit, flaw)?),
            Kind::Digraph(shape) => Box::new(digraph::Engine::new(&deal, shape, &unit, flaw)?),
            Kind::Auction(sale) => Box::new(auction::Sale::new(&deal, sale, &unit, flaw)?),
        };
        let sites = protocol.sites();
        let of =
            |party| (0..sites.len()).filter(|&contract| sites[contract].parties.contains(party)).collect();
        let contracts_of = (0..deal.parties.len()).map(of).collect();
        let topics_of = (0..deal.parties.len()).map(|party| protocol.topics(party)).collect();
        let (key_owners, legs) = (protocol.key_owners(), protocol.legs());
        Ok(Self { deal, sites, contracts_of, topics_of, key_owners, legs, unit, protocol })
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

    /// The last deadline. After it, `Settle` empties every contract.
    pub fn last_step(&self) -> Step {
        self.protocol.last_step()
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
        let is_bid = matches!(call.action, Action::Bid { .. });
        if demand.sender.is_some() && demand.sender != sender {
            Err(Rejection::WrongSender)
        } else if state.has(call.action) {
            Err(Rejection::AlreadyDone)
        } else if step > demand.deadline {
            Err(Rejection::PastDeadline)
        } else if is_bid && call.amount < demand.amount {
            Err(Rejection::BelowReserve)
        } else if !is_bid && call.amount != demand.amount {
            Err(Rejection::WrongAmount)
        } else if call.action != Action::Settle {
            self.protocol.admit(state, call.action)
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

    pub(crate) fn is_anything_due(&self, contract: ContractId, state: &State, step: Step) -> bool {
        !self.due(contract, state, step).is_empty()
    }

    /// Whether a contract is empty and will stay so, now that every step through `closed` is over.
    pub fn is_finished(&self, contract: ContractId, state: &State, closed: Step) -> bool {
        contract >= self.sites.len()
            || (state.held().next().is_none()
                && !self.protocol.may_take_more(contract, state, closed.saturating_add(1)))
    }

    /// Whether the deal goes through if all comply. Only an auction may not: it needs a bid that meets the reserve.
    pub fn can_complete(&self, bids: &[Option<Amount>]) -> bool {
        let Kind::Auction(sale) = &self.deal.kind else { return true };
        bids.iter().skip(1).flatten().any(|&bid| bid >= sale.reserve)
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
        let mut net = 0i128;
        for &contract in self.contracts_of(party) {
            let facts = states.get(contract).map_or(&[][..], |state| state.facts());
            for payout in facts.iter().flat_map(|fact| &fact.paid) {
                net = net.saturating_add(self.gain(party, contract, payout));
            }
        }
        let (safe, premium_owed) = self.claim(party, states);
        Standing { safe, premium_net: self.premium_units(net), premium_owed }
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
    /// and all its premiums. Refunds that arrive along the way are not counted on.
    pub fn stakes(&self, party: Party, bid: Option<Amount>) -> Vec<(ContractId, Action, Amount)> {
        let legs = self.legs.iter().filter(|leg| leg.from == party && !leg.is_trade);
        let assets = legs.filter_map(|leg| Some((leg.contract, leg.action, leg.amount.or(bid)?)));
        let premiums = self.protocol.premiums().into_iter().filter(|line| line.payer == party).map(|line| {
            (line.contract, line.action, self.unit.coins(self.sites[line.contract].chain, line.quanta))
        });
        assets.chain(premiums).collect()
    }
}
