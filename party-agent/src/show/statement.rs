//! The whole price of a deal to the agent's user, as numbers and in words.

use earnest_core::{duration_text, statement::Holding};
use earnest_proto::{agent::v1 as api, encode_deal};

use super::{
    fees::{self, ChainFees},
    snapshot::{Snapshot, time_text},
    terms,
};

use crate::engine::live_deal::Secrets;

/// A Δ of no more blocks than this is what a deal file gets when it states none.
const FEW_BLOCKS: u64 = 20;

fn on_wire(holdings: &[Holding]) -> Vec<api::Holding> {
    let holding = |own: &Holding| api::Holding {
        chain: own.chain.clone(),
        asset: own.asset.clone(),
        amount: own.amount.map(|amount| amount.to_string()).unwrap_or_default(),
    };
    holdings.iter().map(holding).collect()
}

fn listed(holdings: &[Holding]) -> String {
    holdings.iter().map(|holding| format!("{holding:#}")).collect::<Vec<_>>().join(" and ")
}

fn fee_lines(fees: &[ChainFees], [usual, reserved, most]: &[Vec<Holding>; 3]) -> Vec<String> {
    let at_most = |most: &Holding| match most.amount {
        Some(_) => format!("{most:#}"),
        None => format!("all your free {} on {}", most.asset, most.chain),
    };
    let most = most.iter().map(at_most).collect::<Vec<_>>().join(" and ");
    let totals = [
        format!("Fees come on top: usually {}. {} is set aside for them.", listed(usual), listed(reserved)),
        format!("A call that is not mined bids up to half of what it saves, so at worst they are {most}."),
    ];
    totals
        .into_iter()
        .filter(|_| !fees.is_empty())
        .chain(fees.iter().filter_map(|own| own.survives.clone()))
        .collect()
}

fn section(lines: &mut Vec<String>, title: &str, body: Vec<String>) {
    lines.extend([String::new(), title.into()]);
    lines.extend(body.iter().map(|line| format!("  {line}")));
}

/// `is_draft` says that the terms are not yet made, so that the others' accounts are unknown.
pub(crate) fn statement(snapshot: &Snapshot, is_draft: bool) -> api::Statement {
    let (deal, me) = (&snapshot.deal, snapshot.deal.me);
    let (rules, clock) = (&deal.agreement.rules, deal.agreement.clock());
    let (mut figures, plan, fees) =
        (rules.statement(me, deal.bid), rules.party_plan(me), fees::by_chain(snapshot));
    fees::add_losses(snapshot, &mut figures);
    let summary = figures.summary();
    let columns: [fn(&ChainFees) -> &Holding; 3] = [|own| &own.usual, |own| &own.reserved, |own| &own.most];
    let fee_columns = columns.map(|column| fees.iter().map(column).cloned().collect());
    let demands = || rules.chains_of(me).into_iter().map(|chain| snapshot.demands[chain]);
    let least_delta_ms = demands().map(|own| own.least_delta_ms).max().unwrap_or(0);
    let longest_absence_ms = clock.delta_ms.saturating_sub(least_delta_ms);
    let online_until_ms = clock.end_of(plan.online_through_step);
    let own_legs = rules.legs().iter().filter(|leg| leg.from == me);
    let locked_until_ms = clock.end_of(own_legs.map(|leg| leg.locked_through).max().unwrap_or(0));

    let mut price = summary.lines(None);
    price.extend(fee_lines(&fees, &fee_columns));
    let deposits = &plan.premium_capital_by_chain;
    price.extend(
        (!deposits.is_empty()).then(|| format!("You deposit at most {} in premiums.", listed(deposits))),
    );
    let locks = format!("You lock {}, at worst until {}.", listed(&plan.locks), time_text(locked_until_ms));
    price.extend((!plan.locks.is_empty()).then_some(locks));
    let absence = if longest_absence_ms == 0 {
        "with no gap".into()
    } else {
        format!(
            "and be away for at most {} in any {}",
            duration_text(longest_absence_ms),
            duration_text(clock.delta_ms)
        )
    };
    price.push(format!("You must stay online until {}, {absence}.", time_text(online_until_ms)));

    let mut lines = terms::heading(snapshot);
    section(&mut lines, "Parties", terms::parties(snapshot, is_draft));
    section(&mut lines, "Transfers", terms::transfers(snapshot));
    section(&mut lines, "Chains", terms::chains(snapshot));
    section(&mut lines, "What it means for you", price);
    if let Some(worths) = snapshot.worths().map(|worths| worths.lines()).filter(|lines| !lines.is_empty()) {
        section(&mut lines, "At your policy's prices, in its unit", worths);
    }

    let is_tight = demands().any(|own| {
        clock.delta_ms <= own.least_delta_ms.max(own.block_interval_ms.saturating_mul(FEW_BLOCKS))
    });
    let tight = format!(
        "Δ = {} is at or near the chains' minimum of {}, so a restart or a short outage can cost what going offline does; \
         a longer `delta` leaves time to recover",
        duration_text(clock.delta_ms),
        duration_text(least_delta_ms)
    );
    let salted = matches!(deal.secrets, Secrets::Salted(_)).then(|| {
        "your key alone cannot bring back your secret in this deal; keep a backup, \
         or losing the data folder costs what going offline does"
            .to_owned()
    });
    let [usual_fees, reserved_fees, most_fees] = fee_columns.map(|column| on_wire(&column));
    api::Statement {
        if_completed: on_wire(&summary.if_completed),
        most_lost_online: on_wire(&summary.most_lost_online),
        most_lost_offline: on_wire(&summary.most_lost_offline),
        usual_fees,
        reserved_fees,
        most_fees,
        deposits: on_wire(deposits),
        parties: snapshot.parties(),
        deal: Some(encode_deal(rules.deal())),
        start_ms: clock.start_ms,
        warnings: is_tight.then_some(tight).into_iter().chain(salted).collect(),
        online_until_ms,
        longest_absence_ms,
        locked_until_ms,
        lines,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use earnest_proto::{deal::v1 as wire, open_terms};
    use prost::Message;

    use super::*;
    use crate::{engine::live_deal::LiveDeal, samples::agreement, show::snapshot::Demands};

    /// The terms, and the kind that follows them where they have none of their own.
    type Whole = (wire::Terms, Option<wire::any_deal::Kind>);

    fn shown((terms, kind): &Whole, key: [u8; 32]) -> Option<Vec<String>> {
        let kind = wire::AnyDeal { deal: None, kind: kind.clone() };
        let terms = Arc::new(open_terms(&[terms.encode_to_vec(), kind.encode_to_vec()].concat()).ok()?);
        let (me, parties, chains) = (terms.party_with_key(&key)?, terms.keys.len(), terms.chains.len());
        let snapshot = Snapshot {
            prices: None,
            deal: LiveDeal::new(terms, me, me),
            timings: Vec::new(),
            present_ms: 0,
            chain_problem: None,
            demands: vec![Demands::default(); chains],
            charges: Vec::new(),
            known_as: vec![None; parties],
        };
        Some(statement(&snapshot, false).lines)
    }

    /// Every copy of the terms that differs in one field, each with that field's name. The messages are taken apart
    /// in full, so that a new field does not compile until it is listed here.
    fn variations(terms: &Whole) -> Vec<(&'static str, Whole)> {
        let mut all = Vec::new();
        for field in 0.. {
            let (mut copy, mut place, mut changed) = (terms.clone(), 0, None);
            let mut is_next = |name| {
                place += 1;
                changed = changed.or((place == field + 1).then_some(name));
                place == field + 1
            };
            macro_rules! vary {
                ($($name:ident => $change:expr),* $(,)?) => { $(if is_next(stringify!($name)) { $change; })* };
            }
            let wire::Terms { deal, keys, chains, start_ms, hashlocks, nonce: _ } = &mut copy.0;
            vary!(start_ms => *start_ms += 1);
            keys.iter_mut().for_each(|key| {
                vary!(key => key[31] ^= 0x80);
            });
            for wire::ChainBinding { id, accounts } in chains {
                vary!(chain_id => id.push(0));
                accounts.iter_mut().for_each(|account| {
                    vary!(account => account.push(0));
                });
            }
            let wire::Deal { hedged, delta_ms, chains, assets, kind, parties: _ } = deal.as_mut().unwrap();
            vary!(hedged => *hedged = false, delta_ms => *delta_ms += 1);
            for wire::Chain { name, coin, decimals, coins_per_premium_unit } in chains {
                vary!(name => name.push('x'), coin => coin.push('X'), decimals => *decimals += 1, rate => *coins_per_premium_unit += "1");
            }
            for wire::Asset { chain, symbol, decimals, id } in assets {
                vary!(chain => *chain ^= 1, symbol => symbol.push('X'), decimals => *decimals += 1, token => id.push(1));
            }
            let mut auction = None;
            let transfers = match (kind, &mut copy.1) {
                (Some(wire::deal::Kind::TwoParty(wire::TwoParty { transfers, rounds, rate })), _) => {
                    // With one round there is no premium on a premium.
                    if *rounds > 1 {
                        vary!(percentage => rate.push('1'));
                    }
                    // Each round has its hashlock.
                    vary!(rounds => { *rounds += 1; hashlocks.push(vec![0; 32]); });
                    &mut transfers[..]
                }
                (
                    Some(wire::deal::Kind::Digraph(wire::Digraph { transfers, brokered, scheme, leaders })),
                    _,
                ) => {
                    vary!(brokered => *brokered ^= true, scheme => *scheme ^= 3);
                    leaders.iter_mut().for_each(|leader| {
                        vary!(leader => *leader ^= 1);
                    });
                    transfers
                }
                (
                    _,
                    Some(wire::any_deal::Kind::Bootstrapped(wire::Bootstrapped { transfers, rounds, rate })),
                ) => {
                    vary!(percentage => rate.push('1'), rounds => *rounds += 1);
                    transfers
                }
                (_, Some(wire::any_deal::Kind::SoftSwap(wire::SoftSwap { swap, chains }))) => {
                    vary!(soft => chains[0] ^= 1, soft => chains.push(1));
                    &mut swap.as_mut().unwrap().transfers[..]
                }
                (Some(wire::deal::Kind::Auction(open)), _) => {
                    auction = Some(open);
                    &mut []
                }
                (
                    _,
                    Some(wire::any_deal::Kind::SealedAuction(wire::SealedAuction {
                        auction: open,
                        ceiling,
                        pricing,
                    })),
                ) => {
                    vary!(ceiling => ceiling.push('1'), pricing => *pricing ^= 3);
                    auction = open.as_mut();
                    &mut []
                }
                (None, other) => panic!("the fields of {other:?} are not listed"),
            };
            if let Some(wire::Auction { lot_asset, lot_amount, payment_asset, reserve, premium }) = auction {
                vary!(lot => std::mem::swap(lot_asset, payment_asset), lot_amount => lot_amount.push('1'));
                vary!(reserve => reserve.push('1'), premium => premium.push('1'));
            }
            for wire::Transfer { from, to, asset, amount, premium, round } in transfers {
                vary!(from => *from ^= 2, from => *from ^= 3, to => *to ^= 2, asset => *asset ^= 1, amount => amount.push('1'));
                vary!(premium => premium.push('1'), round => *round += 1);
            }
            let Some(name) = changed else { return all };
            all.push((name, copy));
        }
        all
    }

    #[test]
    fn every_field_that_bears_on_money_or_time_changes_the_statement() {
        let mut tried = std::collections::BTreeSet::new();
        let hard = agreement("two-party");
        let rules = Arc::new(hard.rules.with_soft_chains(earnest_core::Set::below(1)).unwrap());
        let soft =
            Arc::new(earnest_proto::seal_terms(earnest_core::Terms { rules, ..(**hard).clone() }).unwrap());
        let samples = earnest_dealfile::EXAMPLES.iter().map(|(example, _)| (*example, agreement(example)));
        for (example, sample) in samples.chain([("a soft swap", soft)]) {
            let mut terms = wire::Terms::decode(sample.encoded()).unwrap();
            terms.chains[0].accounts = (0..sample.keys.len() as u8).map(|party| vec![party]).collect();
            let terms = (terms, wire::AnyDeal::decode(sample.encoded()).unwrap().kind);
            for &key in &sample.keys {
                let before = shown(&terms, key).unwrap();
                // Terms that break a rule are never signed.
                for (field, after) in
                    variations(&terms).iter().filter_map(|(field, terms)| Some((*field, shown(terms, key)?)))
                {
                    assert_ne!(before, after, "{field} in {example}");
                    tried.insert(field);
                }
            }
        }
        let wanted = "account amount asset ceiling chain_id coin decimals delta_ms from hedged key leader lot lot_amount name percentage \
                      premium pricing rate reserve round rounds scheme soft start_ms symbol to token";
        let missing: Vec<_> = wanted.split(' ').filter(|field| !tried.contains(field)).collect();
        assert!(missing.is_empty(), "no valid terms differed in {missing:?}");
    }
}
