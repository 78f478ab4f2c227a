//! What people do at their agents: propose, read statements, accept, pay and look. Nobody runs `recover`.

use std::sync::Arc;

use earnest_core::Agreement;
use earnest_proto::{
    agent::v1::{self as api, Phase, propose_request::Source},
    open_terms,
};
use tonic::{Code, Status};

use crate::{
    judge::Failure,
    keys, peers,
    plan::{Conduct, Deal, HOUR, Holding, Kind, MINUTE, Means, NAMES, SECOND, SUBJECT},
    pool::Siege,
    rival::Lurking,
    run::Run,
    story,
};

/// A deal that has been proposed.
pub struct Affair {
    pub deal: Deal,
    pub agreement: Arc<Agreement>,
    /// What the subject's agent told its user, if it ever knew the deal.
    pub statement: Option<api::Statement>,
    /// Whether the statement may still be had.
    is_open: bool,
    pub is_signed_by_all: bool,
    /// The subject's secret, until the rival has taken it.
    pub secret: Option<[u8; 32]>,
    pub lurking: Option<Lurking>,
    pub siege: Option<Siege>,
}

pub struct Payment {
    pub holding: Holding,
    /// `None` for all that is free.
    pub units: Option<u128>,
    /// Whether the agent said that it had gone out.
    pub is_promised: bool,
}

impl Affair {
    /// When the last timeout has had a step to land in.
    fn end_ms(&self) -> u64 {
        self.agreement.clock().end_of(self.agreement.rules.closing_step() + 2)
    }
}

impl Run {
    fn play_of(&self, deal: &Deal, place: usize) -> Option<api::Play> {
        let (holding, units) = deal.gives[place];
        let bid = (deal.kind.is_auction() && place > 0).then(|| self.plan.asset(holding).text(units));
        let deviations = match &deal.conduct {
            Conduct::Deviates(rival, how) if *rival == place => vec![how.clone()],
            _ => Vec::new(),
        };
        Some(api::Play { bid: bid.unwrap_or_default(), deviations })
    }

    fn status(&mut self, party: usize) -> Result<api::GetStatusResponse, Status> {
        self.ask(party, |mut port| async move { port.agent.get_status(api::GetStatusRequest {}).await })
    }

    /// Waits a while for some agents to take deals.
    pub fn await_readiness(&mut self, parties: &[usize]) -> Result<(), Failure> {
        let until_ms = self.now_ms() + 10 * MINUTE;
        let is_ready = |own: api::GetStatusResponse| {
            own.problem.is_empty() && own.chains.iter().all(|chain| chain.problem.is_empty())
        };
        for &party in parties {
            while self.now_ms() < until_ms && !self.status(party).is_ok_and(is_ready) {
                self.step(until_ms)?;
            }
        }
        Ok(())
    }

    fn back_up(&mut self) {
        self.backups.push(self.world.get().sites[SUBJECT].disk.image());
    }

    pub fn negotiate(&mut self, number: usize) -> Result<(), Failure> {
        let deal = self.plan.deals[number].clone();
        for party in deal.rivals() {
            self.prime_rival(&deal, party);
            self.start(party)?;
        }
        self.await_readiness(&deal.parties)?;
        self.back_up();
        let outcome = self.propose(&deal).and_then(|()| self.gather_signatures(&deal));
        self.back_up();
        self.stir();
        let is_trick = deal.is_trick();
        let has_room = self.plan.means == Means::Ample || number == 0;
        match outcome {
            Ok(()) if is_trick => Err(Failure::Lost(format!("it signed a deal with a {:?}", deal.conduct))),
            Ok(()) => {
                story::note(deal.kind.name(), format_args!("deal {number} is signed: {:?}", deal.conduct));
                if self.plan.means == Means::Drained {
                    (0..2).for_each(|chain| _ = self.pay((chain, 0), None));
                }
                Ok(())
            }
            Err(why) if !is_trick && has_room && !self.mishaps.has_begun() => {
                Err(Failure::Other(format!("a sound deal was not signed: {why}")))
            }
            Err(why) => {
                story::note(if is_trick { "refused trick" } else { "refusal" }, format_args!("{why}"));
                Ok(())
            }
        }
    }

    pub fn propose(&mut self, deal: &Deal) -> Result<(), String> {
        let others = deal.parties.iter().enumerate().filter(|(place, _)| *place != deal.proposer);
        let contact = |(place, &party): (usize, &usize)| api::Contact {
            name: NAMES[place].into(),
            key: keys::of(party).public(),
            address: peers::address(party),
        };
        let file = api::DealFile {
            name: "deal.toml".into(),
            content: deal.file(&self.plan).into(),
            // A deposit from an account that the terms do not name would fail, and so give the trick away.
            unhedged: deal.conduct == Conduct::WrongAccount,
            ..Default::default()
        };
        let request = api::ProposeRequest {
            source: Some(Source::File(file)),
            me: NAMES[deal.proposer].into(),
            contacts: others.map(contact).collect(),
            start_in_ms: if deal.conduct == Conduct::ShortDelta { HOUR } else { 0 },
            play: self.play_of(deal, deal.proposer),
        };
        let proposed = self
            .ask(deal.parties[deal.proposer], |mut port| async move { port.agent.propose(request).await });
        let agreement =
            Arc::new(open_terms(&proposed.map_err(|status| status.message().to_owned())?.terms).unwrap());
        story::note("proposal", format_args!("{:.6}, to start at {}", agreement.id(), agreement.start_ms));
        let secret = self.listen_for_secret(deal, &agreement);
        self.affairs.push(Affair {
            deal: deal.clone(),
            statement: None,
            is_open: true,
            is_signed_by_all: false,
            lurking: None,
            siege: None,
            agreement,
            secret,
        });
        Ok(())
    }

    fn gather_signatures(&mut self, deal: &Deal) -> Result<(), String> {
        let (affair, proposer) = (self.affairs.len() - 1, deal.parties[deal.proposer]);
        let id = self.affairs[affair].agreement.id().to_string();
        let summary = |run: &mut Self, party| {
            let request = api::GetDealRequest { id: id.clone() };
            let found = run.ask(party, |mut port| async move { port.agent.get_deal(request).await });
            found.ok().and_then(|found| found.details?.summary).unwrap_or_default()
        };
        let wait = |run: &mut Self| (0..8).for_each(|_| _ = run.slice());
        wait(self);
        self.read_statements();
        for (place, &party) in deal.parties.iter().enumerate().filter(|(place, _)| *place != deal.proposer) {
            if party == SUBJECT && self.plan.has_policy {
                let Some(why) = Some(summary(self, party)).filter(|own| own.problem.contains("policy"))
                else {
                    story::note("policy", format_args!("it has no objection"));
                    continue;
                };
                if deal.kind == Kind::Swap && self.affairs.len() == 1 && deal.conduct == Conduct::Fair {
                    return Err(why.problem);
                }
            }
            let request =
                api::AcceptRequest { id: id.clone(), play: self.play_of(deal, place), ..Default::default() };
            if let Err(status) = self.ask(party, |mut port| async move { port.agent.accept(request).await }) {
                return Err(format!("{} {}", status.message(), summary(self, proposer).problem));
            }
        }
        for _ in 0..10 {
            if deal.parties.iter().all(|&party| summary(self, party).phase() == Phase::Active) {
                self.affairs[affair].is_signed_by_all = true;
                return Ok(());
            }
            wait(self);
        }
        Err(summary(self, proposer).problem)
    }

    /// Reads each statement as soon as the subject's agent has one.
    pub fn read_statements(&mut self) {
        for number in 0..self.affairs.len() {
            let Affair { deal, agreement, is_open, .. } = &self.affairs[number];
            if !is_open || !self.is_running(SUBJECT) {
                continue;
            }
            let (has_started, bid) =
                (self.now_ms() > agreement.start_ms, self.play_of(deal, deal.subject).unwrap().bid);
            let request = api::GetStatementRequest { id: agreement.id().to_string(), bid };
            let found = self.ask(SUBJECT, |mut port| async move { port.trader.get_statement(request).await });
            let affair = &mut self.affairs[number];
            affair.is_open =
                found.as_ref().is_err_and(|status| !has_started || status.code() == Code::Aborted);
            affair.statement = found.ok().and_then(|found| found.statement);
            let lines = affair.statement.iter().flat_map(|own| own.lines.iter().chain(&own.warnings));
            lines
                .skip_while(|line| !line.starts_with("What"))
                .for_each(|line| story::note("statement", format_args!("{line}")));
        }
    }

    fn send(&mut self, payment: usize) {
        let Payment { holding, units, .. } = self.payments[payment];
        let (asset, chain) = (self.plan.asset(holding), self.plan.networks[holding.0].name().into());
        let amount = units.map_or("all".into(), |units| asset.text(units));
        let request = api::SendRequest {
            holding: Some(api::Holding { chain, asset: asset.symbol.into(), amount }),
            to: self.world.get().chains[holding.0].payee(payment),
            ..Default::default()
        };
        let patience_ms = if self.rng.bool() { 5 * SECOND } else { 2 * MINUTE };
        let sent =
            self.ask_within(SUBJECT, patience_ms, |mut port| async move { port.trader.send(request).await });
        story::note("payment", format_args!("{:?}", sent.as_ref().map_err(Status::message)));
        self.payments[payment].is_promised |= sent.is_ok();
    }

    /// Makes a payment, and returns its number.
    pub fn pay(&mut self, holding: Holding, units: Option<u128>) -> usize {
        self.payments.push(Payment { holding, units, is_promised: false });
        self.send(self.payments.len() - 1);
        self.payments.len() - 1
    }

    /// What `balance` shows as set aside, by holding, if it shows every chain.
    pub fn reserved(&mut self) -> Result<Vec<(Holding, i128)>, String> {
        let shown =
            self.ask(
                SUBJECT,
                |mut port| async move { port.agent.get_balances(api::GetBalancesRequest {}).await },
            );
        let shown = shown.map_err(|status| status.message().to_owned())?;
        let read = |own: &api::Balance| {
            let holding = self.plan.holding_named(&own.chain, &own.asset);
            (holding, self.plan.asset(holding).units(&own.reserved))
        };
        shown.problems.first().cloned().map_or_else(|| Ok(shown.balances.iter().map(read).collect()), Err)
    }

    /// Pays and restarts the agent. If nothing then shows that the payment is made or on its way, pays again.
    pub fn pay_across_restart(&mut self, holding: Holding, units: u128) -> Result<(), Failure> {
        let payment = self.pay(holding, Some(units));
        self.start(SUBJECT)?;
        let is_hidden =
            self.reserved().is_ok_and(|all| all.iter().all(|own| own.0 != holding || own.1 < units as i128));
        if is_hidden && self.world.get().chains[holding.0].paid(payment, holding.1) == 0 {
            self.send(payment);
        }
        Ok(())
    }

    pub fn faults(&mut self) -> Result<Vec<String>, Status> {
        let found = self
            .ask(SUBJECT, |mut port| async move { port.trader.get_faults(api::GetFaultsRequest {}).await });
        found.map(|found| found.faults)
    }

    /// What the subject's agent has not yet let go of.
    fn unfinished(&mut self) -> Option<String> {
        let status = match self.status(SUBJECT) {
            Ok(status) => status,
            Err(status) => return Some(status.message().into()),
        };
        if status.live_deals > 0 {
            return Some(format!("{} deals have not ended", status.live_deals));
        }
        let faults = self.faults().unwrap_or_else(|status| vec![status.message().into()]);
        faults.into_iter().next().or_else(|| match self.reserved() {
            Ok(all) => all.iter().find(|own| own.1 > 0).map(|own| format!("{own:?} stays set aside")),
            Err(why) => Some(why),
        })
    }

    /// Plays on until the subject's agent has nothing left to do, or else returns what it has.
    pub fn play_out(&mut self) -> Result<Option<String>, Failure> {
        let end_ms = self.affairs.iter().map(Affair::end_ms).max().unwrap_or(0).max(self.now_ms());
        let mut last_ms = end_ms;
        loop {
            self.step(u64::MAX)?;
            let now_ms = self.now_ms();
            if now_ms >= end_ms {
                self.mishaps.call_off();
            }
            if self.mishaps.is_any_under_way() {
                last_ms = last_ms.max(now_ms);
                continue;
            }
            // An agent that has forgotten a deal may well think that it has nothing to do.
            let is_early = self.terms.has_forgotten && now_ms < end_ms;
            let is_quiet = now_ms - self.world.get().stirred_ms >= 10 * MINUTE;
            let is_overdue = now_ms > last_ms + 12 * HOUR;
            if (is_quiet && !is_early) || is_overdue {
                let unfinished = self.unfinished();
                if unfinished.is_none() || is_overdue {
                    return Ok(unfinished);
                }
            }
        }
    }
}
