//! A deal as its user reads it: where the money is, what happens next, and why premiums changed hands.

use std::time::Instant;

use earnest_core::{Cause, Decimal, Funds, Kind, State, Status, plan::Holding, report::Outcome};
use earnest_proto::agent::v1::{self as api, Phase};

use crate::{Shared, book, chain_state::ChainState, deal::Deal};

/// These keep the largest deal's details within a gRPC message.
const MOST_LINES: usize = 2000;

fn latest<T>(mut lines: Vec<T>) -> Vec<T> {
    lines.split_off(lines.len().saturating_sub(MOST_LINES))
}

impl Deal {
    fn states(&self) -> Vec<&State> {
        self.history.states().iter().collect()
    }

    fn premium_net(&self) -> Decimal {
        self.agreement.rules.standing(self.me, &self.states()).premium_net
    }

    /// Adds a finished deal to the metrics.
    pub(crate) fn count_premiums(&self) {
        let net = self.premium_net().approximate();
        if net != 0.0 {
            metrics::gauge!(if net > 0.0 {
                "earnest_agent_premiums_won"
            } else {
                "earnest_agent_premiums_lost"
            })
            .increment(net.abs());
        }
    }

    pub(crate) fn summary(&self) -> api::Summary {
        let rules = &self.agreement.rules;
        let outcome = match (self.phase == Phase::Finished).then(|| self.outcome()) {
            Some(Outcome::Completed) => "completed",
            Some(Outcome::Aborted) => "aborted",
            Some(Outcome::Partial) => "partial",
            None => "",
        };
        api::Summary {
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

    fn legs(&self) -> Vec<api::Leg> {
        let (rules, states) = (&self.agreement.rules, self.states());
        let own =
            rules.legs().iter().filter(|leg| leg.from == self.me || leg.to.is_none_or(|to| to == self.me));
        let legs = own.map(|leg| {
            let (asset, decimals) = rules.currency(leg.contract, Funds::Asset);
            let made = states[leg.contract].get(leg.action).map(|fact| fact.call.amount);
            let amount = leg.amount.or(made).or(self.bid.filter(|_| leg.from == self.me));
            api::Leg {
                from: rules.name(leg.from).into(),
                to: leg.to.map_or("the winner", |to| rules.name(to)).into(),
                chain: rules.chain_name(leg.contract).into(),
                asset: asset.into(),
                amount: amount.map(|amount| amount.decimal(decimals).to_string()).unwrap_or_default(),
                premium: if rules.deal().hedged { rules.premium_on(leg) } else { Decimal::ZERO }.to_string(),
                status: match rules.status(leg, &states) {
                    Status::NeverMade if !self.phase.is_final() => "not yet made".into(),
                    status => status.to_string(),
                },
            }
        });
        latest(legs.collect())
    }

    fn worst_case(&self) -> api::WorstCase {
        let (rules, clock) = (&self.agreement.rules, self.agreement.clock());
        let plan = rules.party_plan(self.me);
        let words = |holdings: &[Holding]| holdings.iter().map(Holding::to_string).collect();
        let own = rules.legs().iter().filter(|leg| leg.from == self.me);
        api::WorstCase {
            locks: words(&plan.locks),
            premium_capital: words(&plan.premium_capital_by_chain),
            owed_if_others_walk_away: plan.owed_if_others_walk_away.to_string(),
            offline_premium_loss: plan.offline_premium_loss.to_string(),
            offline_asset_loss: words(&plan.offline_asset_loss),
            online_until_ms: clock.end_of(plan.online_through_step),
            locked_until_ms: clock.end_of(own.map(|leg| leg.locked_through).max().unwrap_or(0)),
        }
    }

    fn money(&self) -> Vec<String> {
        let rules = &self.agreement.rules;
        let lines = self.history.locks().into_iter().map(|lock| {
            let what = if lock.premium { "premium of " } else { "" };
            let paid: Vec<String> =
                lock.paid.iter().map(|(to, amount)| format!("{amount} to {to}")).collect();
            let place = match lock.fate {
                None => format!("is locked in {}", rules.contract_name(lock.contract)),
                Some(Cause::Refunded) => "was refunded".into(),
                Some(Cause::Redeemed) => format!("was redeemed: {}", paid.join(", ")),
                Some(Cause::Forfeited) => format!("was forfeited: {}", paid.join(", ")),
            };
            format!(
                "{}'s {what}{} {} on {} {place}",
                lock.party,
                lock.amount,
                lock.symbol,
                rules.chain_name(lock.contract)
            )
        });
        let lines: Vec<String> = lines.collect();
        if lines.is_empty() { vec!["nothing has been locked".into()] } else { latest(lines) }
    }

    fn premium_reasons(&self) -> Vec<String> {
        let payouts = self
            .history
            .entries()
            .iter()
            .flat_map(|entry| entry.result.iter().flatten().map(|paid| (entry.contract, paid)));
        let own = payouts
            .filter(|(_, paid)| paid.cause == Cause::Forfeited && [paid.owner, paid.to].contains(&self.me));
        latest(own.map(|(contract, paid)| self.agreement.rules.describe_payout(contract, paid)).collect())
    }

    /// What happens next, and the chain time by which it does.
    fn next(&self, chains: &[ChainState]) -> (String, u64) {
        let (rules, clock) = (&self.agreement.rules, self.agreement.clock());
        let end_ms = clock.end_of(rules.last_step());
        match self.phase {
            Phase::Offered => ("you accept or reject it".into(), clock.start_ms),
            Phase::Signed => {
                let missing = (0..self.signatures.len()).filter(|&party| self.signatures[party].is_none());
                let names: Vec<&str> = missing.map(|party| rules.name(party)).collect();
                (
                    format!("signatures come from {}; nothing is locked until they do", names.join(", ")),
                    clock.start_ms,
                )
            }
            Phase::Active if self.player.memory.halted => {
                ("nothing from this agent, which was told to halt".into(), end_ms)
            }
            Phase::Active => self.with_view(&book::readings(self, chains, Instant::now()), |view| {
                let say =
                    |duty: &earnest_core::Duty| rules.describe_call(duty.contract, Some(self.me), &duty.call);
                let may_bid =
                    matches!(rules.deal().kind, Kind::Auction(_)) && self.me > 0 && self.bid.is_none();
                match (rules.wanted(view).first(), rules.next_duty(view)) {
                    (Some(duty), _) => (say(duty), clock.end_of(duty.deadline.min(rules.last_step() + 1))),
                    _ if may_bid && view.sights.iter().all(|sight| sight.closed < 2) => {
                        ("you may bid".into(), clock.end_of(2))
                    }
                    (None, Some(duty)) => {
                        (format!("the others act, and then {}", say(&duty)), clock.end_of(duty.deadline))
                    }
                    (None, None) => {
                        ("the others act, or else whatever is still locked is settled".into(), end_ms)
                    }
                }
            }),
            _ => ("nothing; the deal has ended".into(), 0),
        }
    }
}

impl Shared {
    /// `chains` may be empty for a deal that has ended, which is attached to none.
    pub(crate) fn details(&self, deal: &Deal, chains: &[ChainState]) -> api::Details {
        let (terms, rules, clock) = (&deal.agreement, &deal.agreement.rules, deal.agreement.clock());
        let mut summary = deal.summary();
        let present_ms = book::present_ms(deal, chains, Instant::now());
        for attachment in deal.attachments.iter().filter(|_| !deal.phase.is_final()) {
            let chain = &chains[attachment.slot];
            let is_other =
                chain.info.as_ref().is_some_and(|info| info.id != terms.chains[attachment.chain].id);
            if let Some(why) = chain
                .problem(present_ms)
                .or_else(|| is_other.then(|| "the node is another chain than the terms name".into()))
            {
                summary.problem = format!("chain {}: {why}", self.links[attachment.slot].name);
            }
        }
        let signer = |party: usize| api::Signer {
            name: rules.name(party).into(),
            key: hex::encode(terms.keys[party]),
            signed: deal.signatures[party].is_some() || deal.has_played(),
            known_as: if party == deal.me {
                &self.config.name
            } else {
                self.config.peer_name(&terms.keys[party]).unwrap_or("")
            }
            .into(),
        };
        let mut moments: Vec<_> =
            deal.history.entries().iter().flat_map(|entry| deal.history.moments(entry)).collect();
        moments.sort_by_key(|moment| moment.at_ms);
        let last_step = moments.last().map_or(0, |moment| moment.step);
        let timeline = latest(moments).into_iter().map(|moment| api::Moment {
            time_ms: clock.start_ms.saturating_add_signed(moment.at_ms),
            step: moment.step,
            chain: moment.chain,
            height: moment.height,
            text: moment.text,
        });
        let units = rules.chains_of(deal.me).into_iter().map(|chain| &rules.deal().chains[chain]);
        let (next, next_by_ms) = deal.next(chains);
        api::Details {
            summary: Some(summary),
            hedged: rules.deal().hedged,
            delta_ms: clock.delta_ms,
            step: if deal.phase.is_final() { last_step } else { clock.step_at(present_ms) },
            steps: rules.last_step(),
            signers: (0..terms.keys.len()).map(signer).collect(),
            legs: deal.legs(),
            worst_case: Some(deal.worst_case()),
            money: deal.money(),
            next,
            next_by_ms,
            premium_reasons: deal.premium_reasons(),
            timeline: timeline.collect(),
            premium_unit: units
                .map(|chain| format!("{} {} on {}", chain.coins_per_premium_unit, chain.coin, chain.name))
                .collect(),
        }
    }
}
