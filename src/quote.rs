//! `earnest quote`.

use std::path::PathBuf;

use earnest_core::{
    Decimal, Funds, Leg, duration_text, fold_name,
    quote::{American, Right},
};
use earnest_dealfile::{DealFile, Options};
use serde::Serialize;

use crate::{
    args::{Overrides, deal_source, millis},
    output::{Exit, Failure, print_json, print_table, say},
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
    /// The yearly volatility, such as 40%. With a deal, ASSET=40% gives one asset its own
    #[arg(long, required = true, value_name = "[ASSET=]RATE", value_parser = volatility, value_delimiter = ',')]
    volatility: Vec<(Option<String>, f64)>,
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

/// Reads `40%` or `0.4`.
fn fraction(text: &str) -> Result<f64, String> {
    let (number, divisor) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let number = number.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    match number.ok_or("write a percentage such as 40%, or a fraction such as 0.4")? {
        number if number.abs() > 1.0 && !text.contains('%') => {
            Err(format!("write {number}% or {}%, whichever you mean", number * 100.0))
        }
        number => Ok(number / divisor),
    }
}

fn volatility(text: &str) -> Result<(Option<String>, f64), String> {
    let (asset, rate) =
        text.rsplit_once('=').map_or((None, text), |(asset, rate)| (Some(asset.into()), rate));
    Ok((asset, fraction(rate)?))
}

#[derive(Serialize)]
struct Suggestion {
    from: String,
    to: Option<String>,
    asset: String,
    value: Decimal,
    locked_ms: u64,
    premium: String,
    percentage: String,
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

    fn volatility_of(&self, symbol: Option<&str>) -> Result<f64, Failure> {
        let given = |wanted: Option<&str>| {
            self.volatility
                .iter()
                .rfind(|(asset, _)| asset.as_deref().map(fold_name) == wanted.map(fold_name))
        };
        given(symbol).or(given(None)).map(|(_, rate)| *rate).ok_or_else(|| {
            Failure::input(format!(
                "no volatility is given; add --volatility {}40%",
                symbol.map(|symbol| format!("{symbol}=")).unwrap_or_default()
            ))
        })
    }

    fn suggest(&self, file: &DealFile, leg: &Leg, value: Decimal) -> Result<Suggestion, Failure> {
        let (rules, (asset, _)) = (&file.rules, file.rules.currency(leg.contract, Funds::Asset));
        // Parties act as soon as they can, so an asset may be locked from the very start.
        let locked_ms = rules.deal().delta_ms.saturating_mul(leg.locked_through.into());
        let share = self.price(1.0, self.volatility_of(Some(asset))?, locked_ms)?;
        Ok(Suggestion {
            from: rules.name(leg.from).into(),
            to: leg.to.map(|to| rules.name(to).into()),
            asset: asset.into(),
            value,
            locked_ms,
            premium: format!("{:.6}", (share * value.approximate()).max(1e-6)),
            percentage: format!("{:.4}%", share * 100.0),
        })
    }
}

pub(crate) fn quote(args: &Args) -> Result<Exit, Failure> {
    let Some(path) = &args.deal else {
        let price =
            args.price(args.spot.unwrap_or(0.0), args.volatility_of(None)?, args.duration.unwrap_or(0))?;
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
    let file = DealFile::parse(&deal_source(path)?, &options)?;
    let is_known =
        |name: &str| file.rules.deal().assets.iter().any(|asset| fold_name(&asset.symbol) == fold_name(name));
    if let Some(stray) =
        args.volatility.iter().filter_map(|(asset, _)| asset.as_deref()).find(|name| !is_known(name))
    {
        return Err(Failure::input(format!("the deal has no asset {stray:?}")));
    }
    // An auction's lot earns no premium.
    let legs = file.rules.legs().iter().zip(&file.values).filter(|(leg, _)| leg.to.is_some());
    let transfers =
        legs.map(|(leg, &value)| args.suggest(&file, leg, value)).collect::<Result<Vec<_>, _>>()?;
    if args.json {
        print_json(&serde_json::json!({ "delta_ms": file.rules.deal().delta_ms, "transfers": transfers }));
    } else {
        let rows = transfers.into_iter().map(|row| {
            let transfer = format!("{}→{} {}", row.from, row.to.unwrap_or_default(), row.asset);
            [transfer, row.value.to_string(), duration_text(row.locked_ms), row.premium, row.percentage]
        });
        print_table(["transfer", "value", "locked up to", "premium", "of value"], rows);
        say!(
            "\nWith Δ = {}. Give the real Δ with --delta if the file does not.",
            duration_text(file.rules.deal().delta_ms)
        );
    }
    Ok(Exit::Held)
}
