//! The volatility that `earnest quote` prices with: an asset's own, or that of a pair.

use earnest_core::{fold_name, quote::pair_volatility};

use crate::output::Failure;

/// A figure, with the asset or pair that it is for. One without a name is for all the rest.
type Named = (Option<String>, f64);

#[derive(Debug, clap::Args)]
pub(crate) struct Market {
    /// The yearly volatility, such as 40%. BTC=40% gives one asset its own, and BTC/ETH=40% gives a pair's
    #[arg(long, required = true, value_name = "[ASSET[/ASSET]=]RATE", value_parser = volatility, value_delimiter = ',')]
    volatility: Vec<Named>,
    /// Price each asset against what it is exchanged for, from their two volatilities and this correlation,
    /// such as 0.8. BTC/ETH=0.8 gives one pair its own
    #[arg(long, value_name = "[ASSET/ASSET=]NUMBER", value_parser = correlation, value_delimiter = ',', allow_hyphen_values = true)]
    correlation: Vec<Named>,
}

/// Reads `40%` or `0.4`.
pub(crate) fn fraction(text: &str) -> Result<f64, String> {
    let (number, divisor) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let number = number.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    match number.ok_or("write a percentage such as 40%, or a fraction such as 0.4")? {
        number if number.abs() > 1.0 && !text.contains('%') => {
            Err(format!("write {number}% or {}%, whichever you mean", number * 100.0))
        }
        number => Ok(number / divisor),
    }
}

fn split_name(text: &str) -> (Option<String>, &str) {
    text.rsplit_once('=').map_or((None, text), |(name, figure)| (Some(name.into()), figure))
}

fn volatility(text: &str) -> Result<Named, String> {
    let (name, rate) = split_name(text);
    Ok((name, fraction(rate)?))
}

fn correlation(text: &str) -> Result<Named, String> {
    let (name, number) = split_name(text);
    let number = fraction(number).ok().filter(|number| number.abs() <= 1.0);
    Ok((name, number.ok_or("write a number from -1 to 1, such as 0.8")?))
}

fn is_pair(name: &str, (one, other): (&str, &str)) -> bool {
    [format!("{one}/{other}"), format!("{other}/{one}")].iter().any(|pair| fold_name(pair) == fold_name(name))
}

fn named(figures: &[Named], is_wanted: impl Fn(&str) -> bool) -> Option<f64> {
    figures.iter().rfind(|(name, _)| name.as_deref().is_some_and(&is_wanted)).map(|&(_, figure)| figure)
}

fn unnamed(figures: &[Named]) -> Option<f64> {
    figures.iter().rfind(|(name, _)| name.is_none()).map(|&(_, figure)| figure)
}

fn names(figures: &[Named]) -> impl Iterator<Item = &str> {
    figures.iter().filter_map(|(name, _)| name.as_deref())
}

impl Market {
    /// The volatility of one option, with no deal to say what the assets are.
    pub(crate) fn alone(&self) -> Result<f64, Failure> {
        match (self.volatility.as_slice(), self.correlation.as_slice()) {
            ([(Some(name), pair)], []) if name.contains('/') => Ok(*pair),
            (given, []) => unnamed(given).ok_or_else(|| {
                Failure::input("no one volatility is given; add --volatility 40%, or --correlation for two")
            }),
            ([(_, one), (_, other)], [(_, correlation)]) => Ok(pair_volatility(*one, *other, *correlation)?),
            _ => {
                Err(Failure::input("one correlation goes with two volatilities, as in --volatility 60%,80%"))
            }
        }
    }

    /// Refuses a name that would go unused: one that is none of these assets, and none of these pairs.
    pub(crate) fn check_names(&self, assets: &[&str], pairs: &[(&str, &str)]) -> Result<(), Failure> {
        let is_asset = |name: &&str| assets.iter().any(|asset| fold_name(asset) == fold_name(name));
        let mut of_pairs =
            names(&self.volatility).filter(|name| !is_asset(name)).chain(names(&self.correlation));
        match of_pairs.find(|name| !pairs.iter().any(|&pair| is_pair(name, pair))) {
            None => Ok(()),
            Some(stray) if stray.contains('/') || is_asset(&stray) => {
                Err(Failure::input(format!("{stray:?} is no pair of assets that the deal exchanges")))
            }
            Some(stray) => Err(Failure::input(format!("the deal has no asset {stray:?}"))),
        }
    }

    /// Whether anything is given that speaks of two assets at once.
    pub(crate) fn has_pairs(&self) -> bool {
        !self.correlation.is_empty() || names(&self.volatility).any(|name| name.contains('/'))
    }

    fn of_asset(&self, symbol: &str) -> Result<f64, Failure> {
        let own = named(&self.volatility, |name| fold_name(name) == fold_name(symbol));
        own.or(unnamed(&self.volatility))
            .ok_or_else(|| Failure::input(format!("no volatility is given; add --volatility {symbol}=40%")))
    }

    fn of_pair(&self, pair: (&str, &str)) -> Result<f64, Failure> {
        if let Some(stated) = named(&self.volatility, |name| is_pair(name, pair)) {
            return Ok(stated);
        }
        let own = self.of_asset(pair.0)?;
        match named(&self.correlation, |name| is_pair(name, pair)).or(unnamed(&self.correlation)) {
            Some(correlation) => Ok(pair_volatility(own, self.of_asset(pair.1)?, correlation)?),
            None => Ok(own),
        }
    }

    /// The volatility of an asset that is given for these others: the highest against any of them.
    pub(crate) fn against(&self, asset: &str, others: &[&str]) -> Result<f64, Failure> {
        let each = others.iter().map(|&other| self.of_pair((asset, other)));
        let highest = each.collect::<Result<Vec<_>, _>>()?.into_iter().reduce(f64::max);
        highest.map_or_else(|| self.of_asset(asset), Ok)
    }
}
