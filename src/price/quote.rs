//! `earnest quote`.

use std::path::PathBuf;

use earnest_core::{
    Decimal, Funds, Leg, Rules, duration_text, fold_name, premium_text,
    quote::{American, Right},
};
use earnest_dealfile::Options;
use serde::Serialize;

use crate::{
    args::{Overrides, deal_source, millis, read_deal},
    output::{Exit, Failure, print_json, print_table, say},
    price::market::{Market, fraction},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A deal file: suggest each transfer's premium, at the money, for the time that it can stay locked
    #[arg(conflicts_with_all = ["spot", "strike", "duration"])]
    deal: Option<PathBuf>,
    /// The asset's price now
    #[arg(long, required_unless_present = "deal", allow_negative_numbers = true)]
    spot: Option<f64>,
    /// The price at which the option is exercised [default: the spot]
    #[arg(long, allow_negative_numbers = true)]
    strike: Option<f64>,
    /// How long the option lasts, such as 3650h; a year is 365 days
    #[arg(long, required_unless_present = "deal", value_parser = long_millis)]
    duration: Option<u64>,
    #[command(flatten)]
    market: Market,
    /// The yearly risk-free rate
    #[arg(long, default_value = "0%", value_parser = fraction, allow_hyphen_values = true)]
    rate: f64,
    /// Steps in the Cox-Ross-Rubinstein tree
    #[arg(long, default_value_t = 500)]
    steps: u32,
    /// Price an American put
    #[arg(long, conflicts_with = "call")]
    put: bool,
    /// Price an American call, which is what a counterparty holds on a locked asset [default]
    #[arg(long)]
    call: bool,
    #[command(flatten)]
    overrides: Overrides,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

/// As [`millis`], but it may pass a year, and `1y` is the 365 days that rates refer to.
fn long_millis(text: &str) -> Result<u64, String> {
    let years =
        ["years", "year", "y"].iter().find_map(|unit| text.strip_suffix(unit)?.trim().parse::<f64>().ok());
    match years {
        Some(years) => Ok((years * 365.0 * 86_400_000.0) as u64),
        None => earnest_core::duration::parse(text)
            .map(|long| u64::try_from(long.as_millis()).unwrap_or(u64::MAX))
            .or_else(|_| millis(text)),
    }
}

#[derive(Serialize)]
struct Suggestion {
    from: String,
    to: Option<String>,
    asset: String,
    value: Decimal,
    locked_ms: u64,
    volatility: String,
    premium: String,
    percentage: String,
}

fn symbol<'a>(rules: &'a Rules, leg: &Leg) -> &'a str {
    rules.currency(leg.contract, Funds::Asset).0
}

/// The other assets that a leg's sender gets. A lot has no recipient yet, and is what every bid is for.
fn given_for<'a>(rules: &'a Rules, leg: &Leg) -> Vec<&'a str> {
    let incoming = rules.legs().iter().filter(|other| other.to.is_none_or(|to| to == leg.from));
    let mut symbols: Vec<&str> = incoming.map(|other| symbol(rules, other)).collect();
    symbols.sort_unstable();
    symbols.dedup();
    symbols.retain(|other| fold_name(other) != fold_name(symbol(rules, leg)));
    symbols
}

impl Args {
    fn price(&self, spot: f64, volatility: f64, duration_ms: u64) -> Result<f64, Failure> {
        let right = if self.put { Right::Put } else { Right::Call };
        Ok(American {
            right,
            spot,
            strike: self.strike.unwrap_or(spot),
            rate: self.rate,
            volatility,
            duration_ms,
        }
        .price(self.steps)?)
    }

    fn suggest(&self, rules: &Rules, leg: &Leg, value: Decimal) -> Result<Suggestion, Failure> {
        let asset = symbol(rules, leg);
        // Parties act as soon as they can, so an asset may be locked from the very start.
        let locked_ms = rules.deal().delta_ms.saturating_mul(leg.locked_through.into());
        let volatility = self.market.against(asset, &given_for(rules, leg))?;
        let share = self.price(1.0, volatility, locked_ms)?;
        Ok(Suggestion {
            from: rules.name(leg.from).into(),
            to: leg.to.map(|to| rules.name(to).into()),
            asset: asset.into(),
            value,
            locked_ms,
            volatility: format!("{:.2}%", volatility * 100.0),
            premium: format!("{:.6}", (share * value.approximate()).max(1e-6)),
            percentage: format!("{:.4}%", share * 100.0),
        })
    }
}

pub(crate) fn quote(args: &Args) -> Result<Exit, Failure> {
    let Some(path) = &args.deal else {
        args.overrides.warn_of_all("without a deal");
        let price = args.price(args.spot.unwrap_or(0.0), args.market.alone()?, args.duration.unwrap_or(0))?;
        let premium = format!("{price:.6}");
        if args.json {
            print_json(&serde_json::json!({ "premium": premium }))
        } else {
            say!("{premium}")
        }
        return Ok(Exit::Held);
    };
    // The file need not state premiums yet: they do not bear on the deadlines.
    let options = Options { default_premium: Some(Decimal::ONE), ..args.overrides.options() };
    let file = read_deal(&deal_source(path)?, &options)?;
    let rules = &*file.rules;
    // An auction's lot earns no premium.
    let legs = || rules.legs().iter().zip(&file.values).filter(|(leg, _)| leg.to.is_some());
    let pairs_of = |leg| given_for(rules, leg).into_iter().map(move |other| (symbol(rules, leg), other));
    let pairs: Vec<(&str, &str)> = legs().flat_map(|(leg, _)| pairs_of(leg)).collect();
    let assets: Vec<&str> = rules.deal().assets.iter().map(|asset| asset.symbol.as_str()).collect();
    args.market.check_names(&assets, &pairs)?;
    let transfers =
        legs().map(|(leg, &value)| args.suggest(rules, leg, value)).collect::<Result<Vec<_>, _>>()?;
    let (delta_ms, unit) = (rules.deal().delta_ms, rules.unit_name());
    if args.json {
        print_json(&serde_json::json!({ "delta_ms": delta_ms, "unit": unit, "transfers": transfers }));
        return Ok(Exit::Held);
    }
    let rows = transfers.into_iter().map(|row| {
        let transfer = format!("{}→{} {}", row.from, row.to.unwrap_or_default(), row.asset);
        let premium = format!("{} {}", row.premium, unit.unwrap_or("units"));
        [
            transfer,
            premium_text(row.value, unit),
            duration_text(row.locked_ms),
            row.volatility,
            premium,
            row.percentage,
        ]
    });
    print_table(["transfer", "value", "locked up to", "volatility", "premium", "of value"], rows);
    say!("\nWith Δ = {}. Give the real Δ with --delta if the file does not.", duration_text(delta_ms));
    if let Some((one, other)) = pairs.first().filter(|_| !args.market.has_pairs()) {
        say!(
            "Each asset is priced by its own volatility. To price the exchange, give --volatility \
             {one}/{other}=RATE, or --correlation."
        );
    }
    Ok(Exit::Held)
}
