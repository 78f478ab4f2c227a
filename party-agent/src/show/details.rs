//! Where the money is, what happens next, and why premiums changed hands.

use earnest_core::{Cause, Decimal, Funds, History, Rules, Status, plan::Holding};
use earnest_proto::agent::v1::{self as api, Phase};

use super::snapshot::Snapshot;
use crate::engine::live_deal::LiveDeal;

/// These keep the largest deal's details within a gRPC message.
const MOST_LINES: usize = 2000;

fn latest<T>(mut lines: Vec<T>) -> Vec<T> {
    lines.split_off(lines.len().saturating_sub(MOST_LINES))
}

fn legs(deal: &LiveDeal) -> Vec<api::Leg> {
    let (rules, states) = (&deal.agreement.rules, deal.states());
    let own = rules.legs().iter().filter(|leg| leg.from == deal.me || leg.to.is_none_or(|to| to == deal.me));
    let legs = own.map(|leg| {
        let (asset, decimals) = rules.currency(leg.contract, Funds::Asset);
        // A sealed bid's lock tells nothing of it.
        let shown = states[leg.contract].get(leg.action.opening().unwrap_or(leg.action));
        let amount =
            leg.amount.or(shown.map(|fact| fact.call.amount)).or(deal.bid.filter(|_| leg.from == deal.me));
        api::Leg {
            from: rules.name(leg.from).into(),
            to: leg.to.map_or("the winner", |to| rules.name(to)).into(),
            chain: rules.chain_name(leg.contract).into(),
            asset: asset.into(),
            amount: amount.map(|amount| amount.decimal(decimals).to_string()).unwrap_or_default(),
            premium: if rules.deal().hedged { rules.premium_on(leg) } else { Decimal::ZERO }.to_string(),
            status: match rules.status(leg, &states) {
                Status::NeverMade if !deal.phase.is_final() => "not yet made".into(),
                status => status.to_string(),
            },
        }
    });
    latest(legs.collect())
}

fn worst_case(deal: &LiveDeal) -> api::WorstCase {
    let (rules, clock) = (&deal.agreement.rules, deal.agreement.clock());
    let plan = rules.party_plan(deal.me);
    let words = |holdings: &[Holding]| holdings.iter().map(Holding::to_string).collect();
    let own = rules.legs().iter().filter(|leg| leg.from == deal.me);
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

fn money(history: &History, unread: &[&str]) -> Vec<String> {
    let rules = history.rules();
    let lines = history.locks().into_iter().map(|lock| {
        let what = if lock.premium { "premium of " } else { "" };
        let paid: Vec<String> = lock.paid.iter().map(|(to, amount)| format!("{amount:#} to {to}")).collect();
        let place = match lock.fate {
            None => format!("is locked in {}", rules.contract_name(lock.contract)),
            Some(Cause::Refunded) => "was refunded".into(),
            Some(Cause::Redeemed) => format!("was redeemed: {}", paid.join(", ")),
            Some(Cause::Forfeited) => format!("was forfeited: {}", paid.join(", ")),
        };
        format!(
            "{}'s {what}{:#} {} on {} {place}",
            lock.party,
            lock.amount,
            lock.symbol,
            rules.chain_name(lock.contract)
        )
    });
    let unknown =
        |chain| format!("what is locked on {chain} is not known, since the agent has not read that chain");
    let lines: Vec<String> = lines.chain(unread.iter().map(unknown)).collect();
    if lines.is_empty() { vec!["nothing has been locked".into()] } else { latest(lines) }
}

fn premium_reasons(history: &History, me: usize) -> Vec<String> {
    let payouts = history
        .entries()
        .iter()
        .flat_map(|entry| entry.result.iter().flatten().map(|paid| (entry.contract, paid)));
    let own =
        payouts.filter(|(_, paid)| paid.cause == Cause::Forfeited && [paid.owner, paid.to].contains(&me));
    latest(own.map(|(contract, paid)| history.rules().describe_payout(contract, paid)).collect())
}

/// What happens next, and the chain time by which it does.
fn next(snapshot: &Snapshot, rules: &Rules) -> (String, u64) {
    let (deal, clock) = (&snapshot.deal, snapshot.deal.agreement.clock());
    let (end_ms, unread) = (clock.end_of(rules.closing_step()), deal.unread_chains());
    match deal.phase {
        Phase::Active if !unread.is_empty() => {
            (format!("the agent must read {}, where a deadline may be near", unread.join(" and ")), 0)
        }
        Phase::Offered => ("you accept or reject it".into(), clock.start_ms),
        Phase::Signed => {
            let missing = (0..deal.signatures.len()).filter(|&party| deal.signatures[party].is_none());
            let names: Vec<&str> = missing.map(|party| rules.name(party)).collect();
            (
                format!("signatures come from {}; nothing is locked until they do", names.join(", ")),
                clock.start_ms,
            )
        }
        Phase::Active if deal.is_winding_down() => {
            ("the agent collects whatever falls due to it".into(), end_ms)
        }
        Phase::Active if deal.player.memory.halted => {
            ("nothing from this agent, which was told to halt".into(), end_ms)
        }
        Phase::Active => deal.with_view(&snapshot.timings, |view| {
            let say =
                |duty: &earnest_core::Duty| rules.describe_call(duty.contract, Some(deal.me), &duty.call);
            let bidding =
                rules.deal().bidding().filter(|bidding| bidding.is_bidder(deal.me) && deal.bid.is_none());
            let closes = bidding.map_or(0, |bidding| bidding.closes);
            match (rules.wanted(view).first(), rules.next_duty(view)) {
                (Some(duty), _) => (say(duty), clock.end_of(duty.deadline.min(rules.last_step() + 1))),
                _ if view.sights.iter().all(|sight| sight.closed < closes) => {
                    ("you may bid".into(), clock.end_of(closes))
                }
                (None, Some(duty)) if deal.would_lock(&snapshot.timings) => {
                    let condition = "once its chains can be relied on, and if there is still time";
                    (format!("{condition}, {}", say(&duty)), clock.end_of(duty.deadline))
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

pub(crate) fn details(snapshot: &Snapshot) -> api::Details {
    let (deal, present_ms, history) = (&snapshot.deal, snapshot.present_ms, snapshot.marked_history());
    let (terms, rules, clock) = (&deal.agreement, &deal.agreement.rules, deal.agreement.clock());
    let named = |lines: Vec<String>| lines.iter().map(|line| snapshot.in_own_names(line)).collect();
    let signer = |party: usize| api::Signer {
        name: rules.name(party).into(),
        key: hex::encode(terms.keys[party]),
        signed: snapshot.has_signed(party),
        known_as: snapshot.known_as[party].clone().unwrap_or_default(),
    };
    let mut moments: Vec<_> = history.entries().iter().flat_map(|entry| history.moments(entry)).collect();
    moments.sort_by_key(|moment| moment.at_ms);
    let last_step = moments.last().map_or(0, |moment| moment.step);
    let timeline = latest(moments).into_iter().map(|moment| api::Moment {
        time_ms: clock.start_ms.saturating_add_signed(moment.at_ms),
        step: moment.step,
        chain: moment.chain,
        height: moment.height,
        text: snapshot.in_own_names(&moment.text),
    });
    let units = rules.chains_of(deal.me).into_iter().map(|chain| &rules.deal().chains[chain]);
    let (next, next_by_ms) = next(snapshot, history.rules());
    api::Details {
        summary: Some(snapshot.summary()),
        hedged: rules.deal().hedged,
        delta_ms: clock.delta_ms,
        step: if deal.phase.is_final() { last_step } else { clock.step_at(present_ms) },
        steps: rules.last_step(),
        signers: (0..terms.keys.len()).map(signer).collect(),
        legs: legs(deal),
        worst_case: Some(worst_case(deal)),
        money: named(money(&history, &deal.unread_chains())),
        next: snapshot.in_own_names(&next),
        next_by_ms,
        premium_reasons: named(premium_reasons(&history, deal.me)),
        timeline: timeline.collect(),
        premium_unit: units
            .map(|chain| format!("{} {} on {}", chain.coins_per_premium_unit, chain.coin, chain.name))
            .collect(),
    }
}
