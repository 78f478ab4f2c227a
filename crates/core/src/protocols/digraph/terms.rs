//! A digraph deal's contracts, deadlines and escrow premiums.

use super::{graph::Graph, redemption::Redemption};
use crate::{
    Action, Amount, ContractId, Deal, DealError, Decimal, Digraph, Key, Leg, Party, Scheme, Set, Site, Step,
    contract::mistake::{Flaw, mistake},
    contract::protocol::{Exposure, Phase, PlannedPremium, SearchRank, Shape},
    money::unit::Unit,
};

#[derive(Debug)]
pub(crate) struct Engine {
    pub(super) graph: Graph,
    /// `None` in the base protocol.
    pub(super) scheme: Option<Scheme>,
    pub(super) leaders: Vec<Party>,
    leader_set: Set,
    brokered: bool,
    pub(super) sites: Vec<Site>,
    /// For each transfer, its contract.
    pub(super) contract_of: Vec<ContractId>,
    /// For each contract, its transfers.
    pub(super) transfers_in: Vec<Vec<usize>>,
    /// For each party, the contracts of its outgoing transfers and of its incoming ones.
    pub(super) sources: Vec<Vec<ContractId>>,
    pub(super) targets: Vec<Vec<ContractId>>,
    pub(super) depths: Vec<Step>,
    largest_depth: Step,
    /// The steps that come before phase 1.
    delay: Step,
    /// For each transfer, its escrow premium in quanta.
    pub(super) escrow: Vec<Amount>,
    /// For each key, its redemption premiums.
    pub(super) redemption: Vec<Redemption>,
    pub(super) unit: Unit,
    pub(super) flaw: Flaw,
}

/// Requires that nobody trades more of an asset than earlier rounds have brought it.
fn check_trades(deal: &Deal, graph: &Graph) -> Result<(), DealError> {
    let transfers = deal.transfers();
    for (index, trade) in transfers.iter().enumerate().filter(|(_, transfer)| transfer.round > 0) {
        let total = |among: &[usize], counts: &dyn Fn(u32) -> bool| {
            let same =
                among.iter().map(|&t| &transfers[t]).filter(|t| t.asset == trade.asset && counts(t.round));
            Amount::checked_sum(same.map(|transfer| transfer.amount)).ok_or(DealError::AmountOverflow)
        };
        let held = total(&graph.incoming[trade.from], &|round| round < trade.round)?;
        let traded = total(&graph.outgoing[trade.from], &|round| (1..=trade.round).contains(&round))?;
        if traded > held {
            let asset = &deal.assets[trade.asset];
            return Err(DealError::TradeExceedsHolding {
                transfer: index,
                party: deal.parties[trade.from].clone(),
                asset: asset.symbol.clone(),
                round: trade.round,
                traded: traded.decimal(asset.decimals).into(),
                held: held.decimal(asset.decimals).into(),
            });
        }
    }
    Ok(())
}

/// The transfers, each after those that it needs.
fn order_by_need(
    deal: &Deal,
    digraph: &Digraph,
    graph: &Graph,
    leaders: Set,
) -> Result<Vec<usize>, DealError> {
    if digraph.brokered {
        if let Some(party) = (0..graph.parties()).find(|&party| !leaders.contains(party)) {
            return Err(DealError::BrokerLeaders { party: deal.parties[party].clone() });
        }
        check_trades(deal, graph)?;
        let mut order: Vec<usize> = (0..graph.edges.len()).collect();
        order.sort_by_key(|&transfer| graph.edges[transfer].round);
        return Ok(order);
    }
    let followers = graph.followers_from_the_end(leaders).map_err(|cycle| DealError::UnbrokenCycle {
        cycle: cycle.into_iter().map(|party| deal.parties[party].clone()).collect(),
    })?;
    let senders = leaders.iter().chain(followers.into_iter().rev());
    Ok(senders.flat_map(|party| graph.outgoing[party].iter().copied()).collect())
}

impl Engine {
    pub(crate) fn new(deal: &Deal, digraph: &Digraph, unit: &Unit, flaw: Flaw) -> Result<Self, DealError> {
        let mut graph = Graph::new(deal, unit)?;
        if mistake!(flaw, OnePremiumForAll) {
            let first = graph.edges[0].premium;
            graph.edges.iter_mut().for_each(|edge| edge.premium = first);
        }
        if mistake!(flaw, PremiumCap) {
            let cap = unit.quanta(Decimal::new(100, 0))?;
            graph.edges.iter_mut().for_each(|edge| edge.premium = edge.premium.min(cap));
        }
        let leader_set: Set =
            digraph.leaders.iter().copied().filter(|&leader| leader < graph.parties()).collect();
        if leader_set.len() != digraph.leaders.len() {
            return Err(DealError::Malformed("the leaders must be distinct parties of the deal"));
        }
        let order = order_by_need(deal, digraph, &graph, leader_set)?;
        let mut engine = Self {
            scheme: deal.hedged.then_some(digraph.scheme),
            leaders: digraph.leaders.clone(),
            leader_set,
            brokered: digraph.brokered,
            sites: Vec::new(),
            contract_of: Vec::new(),
            transfers_in: Vec::new(),
            sources: Vec::new(),
            targets: Vec::new(),
            depths: vec![0; order.len()],
            largest_depth: 0,
            delay: 0,
            escrow: vec![Amount::ZERO; order.len()],
            redemption: Vec::new(),
            unit: unit.clone(),
            graph,
            flaw,
        };
        engine.place_in_contracts(deal);
        for &transfer in &order {
            let depth = 1 + engine.needs(transfer).map(|need| engine.depths[need]).max().unwrap_or(0);
            engine.depths[transfer] = depth;
            engine.largest_depth = engine.largest_depth.max(depth);
        }
        unit.check_total(Amount::checked_sum(engine.graph.edges.iter().map(|edge| edge.premium)))?;
        if let Some(scheme) = engine.scheme {
            engine.size_premiums(scheme, &order).map_err(|error| match scheme {
                Scheme::Paths => DealError::TooManyPaths,
                Scheme::Tree => error,
            })?;
        }
        Ok(engine)
    }

    /// The same with every deadline so many steps later.
    pub(crate) fn after(self, delay: Step) -> Self {
        Self { delay, ..self }
    }

    /// A transfer's escrow premium, in quanta.
    pub(crate) fn escrow_quanta(&self, transfer: usize) -> Amount {
        self.escrow[transfer]
    }

    /// A transfer's redemption premium for each key, in quanta.
    pub(crate) fn redemption_quanta(&self, transfer: usize) -> impl Iterator<Item = Amount> {
        self.redemption.iter().map(move |key| key.largest[transfer])
    }

    /// A swap has a contract for each transfer, and a brokered deal one for each asset.
    fn place_in_contracts(&mut self, deal: &Deal) {
        for (index, transfer) in deal.transfers().iter().enumerate() {
            let shared =
                self.brokered.then(|| self.sites.iter().position(|site| site.asset == transfer.asset));
            let contract = shared.flatten().unwrap_or_else(|| {
                let chain = deal.assets[transfer.asset].chain;
                self.sites.push(Site { chain, asset: transfer.asset, parties: Set::default() });
                self.transfers_in.push(Vec::new());
                self.sites.len() - 1
            });
            self.sites[contract].parties = self.sites[contract].parties.with(transfer.from).with(transfer.to);
            self.transfers_in[contract].push(index);
            self.contract_of.push(contract);
        }
        let contracts = |transfers: &Vec<usize>| {
            let mut contracts: Vec<ContractId> = transfers.iter().map(|&t| self.contract_of[t]).collect();
            contracts.sort_unstable();
            contracts.dedup();
            contracts
        };
        self.sources = self.graph.outgoing.iter().map(contracts).collect();
        self.targets = self.graph.incoming.iter().map(contracts).collect();
    }

    fn size_premiums(&mut self, scheme: Scheme, order: &[usize]) -> Result<(), DealError> {
        self.redemption = if mistake!(self.flaw, FlatRedemptionPremium) {
            self.leaders
                .iter()
                .map(|&leader| Redemption::flat(&self.graph, leader))
                .collect::<Result<_, _>>()?
        } else {
            Redemption::for_each(&self.graph, scheme, &self.leaders)?
        };
        for &transfer in order.iter().rev() {
            self.escrow[transfer] = self.escrow_premium(transfer).ok_or(DealError::PremiumOverflow)?;
        }
        let redemption = self.redemption.iter().flat_map(|key| &key.largest);
        self.unit.check_total(Amount::checked_sum(self.escrow.iter().chain(redemption).copied()))
    }

    /// What the recipient stands to lose if this transfer is not made: the escrow premiums of the
    /// transfers that it then cannot make, and its own key's deposits if it may have made another.
    fn escrow_premium(&self, transfer: usize) -> Option<Amount> {
        let recipient = self.graph.edges[transfer].to;
        let onward = self.graph.outgoing[recipient].iter().copied();
        let blocked =
            onward.clone().filter(|&next| self.is_needed_by(transfer, next)).map(|next| self.escrow[next]);
        let own_key = (self.leaders.iter().position(|&leader| leader == recipient))
            .filter(|_| onward.clone().any(|next| !self.is_needed_by(transfer, next)))
            .map(|key| self.redemption[key].leader_total);
        Amount::checked_sum(blocked.chain(own_key))
    }

    /// Whether a party's `outgoing` transfer needs its `incoming` one.
    pub(super) fn is_needed_by(&self, incoming: usize, outgoing: usize) -> bool {
        let (incoming, outgoing) = (&self.graph.edges[incoming], &self.graph.edges[outgoing]);
        if self.brokered { incoming.round < outgoing.round } else { !self.leader_set.contains(outgoing.from) }
    }

    pub(super) fn needs(&self, transfer: usize) -> impl Iterator<Item = usize> {
        let incoming = &self.graph.incoming[self.graph.edges[transfer].from];
        incoming.iter().copied().filter(move |&need| self.is_needed_by(need, transfer))
    }

    /// The last step of a phase from 1 to 4.
    pub(super) fn end_of_phase(&self, phase: usize) -> Step {
        let parties = self.graph.parties() as Step;
        let (first, second) = match self.scheme {
            Some(Scheme::Paths) => (self.largest_depth, parties),
            Some(Scheme::Tree) => (1, parties),
            None => (0, 0),
        };
        self.delay + [first, second, self.largest_depth, parties].iter().take(phase).sum::<Step>()
    }

    pub(super) fn transfer_deadline(&self, transfer: usize) -> Step {
        self.end_of_phase(2) + self.depths[transfer]
    }
}

impl Shape for Engine {
    fn sites(&self) -> Vec<Site> {
        self.sites.clone()
    }

    fn key_owners(&self) -> Vec<Party> {
        self.leaders.clone()
    }

    fn legs(&self) -> Vec<Leg> {
        let legs = self.graph.edges.iter().enumerate().map(|(transfer, edge)| Leg {
            contract: self.contract_of[transfer],
            action: Action::Transfer { transfer },
            from: edge.from,
            to: Some(edge.to),
            amount: Some(edge.amount),
            is_trade: edge.round > 0,
            locked_through: self.last_step(),
            premium: edge.premium,
        });
        legs.collect()
    }

    fn last_step(&self) -> Step {
        self.end_of_phase(4)
    }

    fn premiums(&self) -> Vec<PlannedPremium> {
        let edges = || self.graph.edges.iter().enumerate().filter(|_| self.scheme.is_some());
        let line = |kind, transfer: usize, action, payer, quanta| PlannedPremium {
            kind,
            leg: transfer,
            level: None,
            contract: self.contract_of[transfer],
            action,
            payer,
            quanta,
        };
        let escrow = edges().map(|(t, edge)| {
            line("escrow", t, Action::EscrowPremium { transfer: t }, edge.from, self.escrow[t])
        });
        let redemption = self.redemption.iter().enumerate().flat_map(|(key, sized)| {
            edges().map(move |(t, edge)| {
                line(
                    "redemption",
                    t,
                    Action::RedemptionPremium { transfer: t, key },
                    edge.to,
                    sized.largest[t],
                )
            })
        });
        escrow.chain(redemption).collect()
    }

    fn schedule(&self, _: &[String]) -> Vec<Phase> {
        let (first, second) = match self.scheme {
            Some(Scheme::Tree) => {
                ("everyone deposits the premiums on the transfers", "parties vote ready and relay the votes")
            }
            _ => ("senders deposit escrow premiums", "recipients deposit redemption premiums, leaders first"),
        };
        let third =
            if self.brokered { "owners escrow, then brokers trade" } else { "senders escrow, leaders first" };
        let phases = [first, second, third, "secrets are shown, and recipients pass them on"];
        let phases = phases.into_iter().enumerate().map(|(before, what)| Phase {
            first: self.end_of_phase(before) + 1,
            last: self.end_of_phase(before + 1),
            what: what.into(),
        });
        phases.filter(|phase| phase.first <= phase.last).collect()
    }

    fn exposure(&self, party: Party) -> Exposure {
        let must_relay = self.leaders != [party];
        let online_through = if must_relay { self.last_step() } else { self.end_of_phase(3) + 1 };
        // Even a sole leader is exposed between revealing its key on one contract and on the next.
        let risks_assets = must_relay || self.targets[party].len() > 1;
        Exposure { online_through, risks_assets, one_forfeit_per_contract: false }
    }

    /// Premiums are in force only from the step in which the first transfer is due.
    fn backing_step(&self, _: Party) -> Step {
        self.end_of_phase(2)
    }

    fn binding_step(&self, party: Party) -> Step {
        self.backing_step(party) + 1
    }

    fn key_name(&self, key: Key, name: &dyn Fn(Party) -> String) -> String {
        format!("{}'s secret", name(self.leaders.get(key).copied().unwrap_or(Party::MAX)))
    }

    /// What depends on one key stays together. Each key's part of the diagram then passes on only whether
    /// it is complete, and is searched once for all that lies below it.
    fn search_rank(&self, action: Action, is_own: bool) -> SearchRank {
        match action {
            Action::Reveal { key } => (if is_own { 6 } else { 1 }, key, false),
            Action::RedemptionPremium { key, .. } => (if is_own { 2 } else { 1 }, key, true),
            Action::Vote { voter } => (3, voter, false),
            Action::EscrowPremium { .. } => (4, 0, false),
            Action::Transfer { .. } => (5, 0, false),
            _ => (0, 0, false),
        }
    }
}
