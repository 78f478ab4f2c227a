//! Every field of the terms that bears on money or time, in words.

use earnest_core::{Deal, Decimal, Leg, Party, Transfer, duration_text};

use super::snapshot::{Snapshot, time_text};

fn deal(snapshot: &Snapshot) -> &Deal {
    snapshot.deal.agreement.rules.deal()
}

/// A premium in the coin of an asset's chain, at the deal's own rate.
fn premium(deal: &Deal, asset: usize, units: Decimal) -> String {
    let chain = &deal.chains[deal.assets[asset].chain];
    match units.times(chain.coins_per_premium_unit) {
        _ if !deal.hedged => "no premium".into(),
        Some(coins) => format!("premium {coins:#} {}", chain.coin),
        None => format!("premium {units} times {} {}", chain.coins_per_premium_unit, chain.coin),
    }
}

fn money(deal: &Deal, asset: usize, amount: earnest_core::Amount) -> String {
    let asset = &deal.assets[asset];
    format!("{:#} {} on {}", amount.decimal(asset.decimals), asset.symbol, deal.chains[asset.chain].name)
}

/// The kind of deal, and its clock.
pub(crate) fn heading(snapshot: &Snapshot) -> Vec<String> {
    let (terms, deal) = (&snapshot.deal.agreement, deal(snapshot));
    let outline = deal.outline();
    let joint = if outline.particulars.is_empty() { "" } else { ", " };
    let form = if deal.hedged { "A hedged" } else { "An unhedged" };

    let (steps, delta) = (terms.rules.last_step(), duration_text(deal.delta_ms));
    vec![
        format!("{form} {}{joint}{}.", outline.title, outline.particulars),
        format!("It has {steps} deadlines, Δ = {delta} apart, counted from {}.", time_text(terms.start_ms)),
    ]
}

/// `is_draft` says that the others' accounts are still to be asked for.
pub(crate) fn parties(snapshot: &Snapshot, is_draft: bool) -> Vec<String> {
    let terms = &snapshot.deal.agreement;
    let mut lines = Vec::new();
    for party in 0..terms.keys.len() {
        let (given, label) = (terms.rules.name(party), snapshot.label(party));
        let mut notes = Vec::new();
        if snapshot.known_as[party].as_ref().is_some_and(|own| own != given) {
            notes.push(format!("called {given:?} in the terms"));
        }
        if snapshot.known_as[party].is_none() {
            notes.push("a stranger to your configuration".into());
        }
        if terms.rules.key_owners().contains(&party) {
            notes.push("holding a secret".into());
        }
        notes.push(if snapshot.has_signed(party) { "signed" } else { "not signed" }.into());
        lines.push(format!("{label}: {}", notes.join(", ")));
        lines.push(format!("  key {}", hex::encode(terms.keys[party])));
        for (chain, binding) in deal(snapshot).chains.iter().zip(&terms.chains) {
            let account = binding.accounts.get(party).filter(|_| !is_draft || party == snapshot.deal.me);
            lines.extend(
                account.map(|account| format!("  account 0x{} on {}", hex::encode(account), chain.name)),
            );
        }
        let signer = terms.secp_addresses().filter(|_| !is_draft || party == snapshot.deal.me);
        lines.extend(
            signer.map(|all| format!("  signs hashkeys, votes and paths as 0x{}", hex::encode(&all[party]))),
        );
    }
    lines
}

pub(crate) fn transfers(snapshot: &Snapshot) -> Vec<String> {
    let deal = deal(snapshot);
    let arrow = |from: Party, to: &str| format!("{} → {to}", snapshot.label(from));
    if let Some(bidding) = deal.bidding() {
        let rules = &snapshot.deal.agreement.rules;
        let lot = |leg: &Leg| Some(money(deal, rules.sites()[leg.contract].asset, leg.amount?));
        let lots = rules.legs().iter().filter_map(lot);
        let mut lines: Vec<String> =
            lots.map(|lot| format!("{}: {lot}", arrow(bidding.seller, "the highest bidder"))).collect();
        lines.push(format!(
            "the highest bidder → {}: {} or more, {} to each bidder",
            snapshot.label(bidding.seller),
            money(deal, bidding.asset, bidding.reserve),
            premium(deal, bidding.asset, bidding.premium)
        ));
        if let Some(ceiling) = bidding.ceiling {
            lines.push(format!(
                "every bidder locks {}, which is the most that it can bid",
                money(deal, bidding.asset, ceiling)
            ));
            lines.extend(deal.hedged.then(|| {
                "a bidder deposits that premium too, and forfeits it unless it opens its bid".into()
            }));
        }
        return lines;
    }
    let line = |&Transfer { from, to, asset, amount, premium: owed, round }: &Transfer| {
        let traded = if round > 0 { format!(", traded on in round {round}") } else { String::new() };
        format!(
            "{}: {}, {}{traded}",
            arrow(from, &snapshot.label(to)),
            money(deal, asset, amount),
            premium(deal, asset, owed)
        )
    };
    deal.transfers().iter().map(line).collect()
}

pub(crate) fn chains(snapshot: &Snapshot) -> Vec<String> {
    let (terms, deal, mut lines) = (&snapshot.deal.agreement, deal(snapshot), Vec::new());
    for (place, (chain, binding)) in deal.chains.iter().zip(&terms.chains).enumerate() {
        lines.push(format!("{}: id {}", chain.name, hex::encode(&binding.id)));
        let annexes = terms.annexes().iter().filter_map(|annex| annex.id.strip_prefix(&binding.id[..]));
        lines.extend(annexes.map(|rest| format!("  this deal is held by 0x{}", hex::encode(rest))));
        let coin = format!("{} {} ({} decimals)", chain.coins_per_premium_unit, chain.coin, chain.decimals);
        lines.extend(deal.hedged.then(|| format!("  the deal counts {coin} as one unit of premium")));
        for asset in deal.assets.iter().filter(|asset| asset.chain == place) {
            let token = token_text(&asset.id);
            lines.push(format!("  {} has {} decimals{token}", asset.symbol, asset.decimals));
        }
    }
    lines
}

/// An id may be a contract's address followed by the number, in 32 bytes, of one of that contract's tokens.
fn token_text(id: &[u8]) -> String {
    match id.split_last_chunk::<32>().filter(|(address, _)| address.len() == 20) {
        _ if id.is_empty() => String::new(),
        None => format!(", and is the token 0x{}", hex::encode(id)),
        Some((address, number)) => {
            let small =
                number.strip_prefix(&[0; 16]).and_then(|low| low.try_into().ok()).map(u128::from_be_bytes);
            let number =
                small.map_or_else(|| format!("0x{}", hex::encode(number)), |number| number.to_string());
            format!(", and is number {number} of the token 0x{}", hex::encode(address))
        }
    }
}
