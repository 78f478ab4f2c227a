//! What a deal has come to for the agent.

use earnest_core::{Decimal, Deviation, State, Status, report::Outcome};
use earnest_proto::agent::v1::{Phase, Summary};

use super::live_deal::LiveDeal;

impl LiveDeal {
    pub(crate) fn states(&self) -> Vec<&State> {
        self.history.states().iter().collect()
    }

    pub(crate) fn premium_net(&self) -> Decimal {
        let rules = &self.agreement.rules;
        if self.phase != Phase::Finished || rules.deal().soft_chains().is_empty() {
            return rules.standing(self.me, &self.states()).premium_net;
        }
        // A premium that the other party has yet to collect is lost all the same.
        let collected = |(contract, state)| rules.collected(contract, state);
        let states: Vec<State> = self.history.states().iter().enumerate().map(collected).collect();
        rules.standing(self.me, &Vec::from_iter(&states)).premium_net
    }

    /// How much of the agent's own part went through.
    pub(crate) fn outcome(&self) -> Outcome {
        let (rules, states) = (&self.agreement.rules, self.states());
        if rules.deal().bidding().is_some() {
            return self.history.outcome();
        }
        let own = || rules.legs().iter().filter(|leg| leg.from == self.me || leg.to == Some(self.me));
        match own().filter(|leg| rules.status(leg, &states) == Status::Redeemed).count() {
            0 => Outcome::Aborted,
            redeemed if redeemed == own().count() => Outcome::Completed,
            _ => Outcome::Partial,
        }
    }

    /// In a deal that is over, the first call that the agent meant to make and that did not land in time.
    pub(crate) fn missed_deadline(&self) -> Option<String> {
        let meant_to_play =
            !self.is_winding_down() && self.player.deviations().iter().all(Deviation::is_compliant);
        if !meant_to_play || self.outcome() == Outcome::Completed {
            return None;
        }
        let (rules, bids) = (&self.agreement.rules, vec![self.bid; self.me + 1]);
        let miss = self.history.first_misses(rules.closing_step(), &bids)[self.me]?;
        let chain = rules.chain_name(miss.contract);
        Some(format!(
            "this agent missed its deadline for {} on {chain}, which was deadline {}",
            miss.step, miss.deadline
        ))
    }

    pub(crate) fn summary(&self) -> Summary {
        let rules = &self.agreement.rules;
        let outcome = match (self.phase == Phase::Finished).then(|| self.outcome()) {
            Some(Outcome::Completed) => "completed",
            Some(Outcome::Aborted) => "aborted",
            Some(Outcome::Partial) => "partial",
            None => "",
        };
        Summary {
            id: hex::encode(self.agreement.id().0),
            phase: self.phase.into(),
            kind: rules.deal().kind_name().into(),
            me: rules.name(self.me).into(),
            parties: rules.deal().parties.clone(),
            start_ms: self.agreement.start_ms,
            outcome: outcome.into(),
            premium_net: self.premium_net().to_string(),
            problem: self.problem.clone(),
        }
    }
}
