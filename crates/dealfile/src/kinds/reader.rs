//! The keys that every kind of deal has.

use std::{ops::Range, sync::Arc};

use earnest_core::{
    Action, Amount, Deal, DealError, Decimal, Funds, Kind, Premiums, Rules, Subject, check_look_alikes,
    limits,
};
use toml::{Spanned, de::DeTable};

use crate::{
    FileError, Options, Source,
    builder::Builder,
    fields::{Field, Premium, Table},
    prices::Prices,
    source::Fault,
};

/// A deal file, read and checked.
#[derive(Clone, Debug)]
pub struct DealFile {
    /// The deal, with its scheme, leaders and premium rounds chosen.
    pub rules: Arc<Rules>,
    /// For each party, what it bids in a rehearsal.
    pub bids: Vec<Option<Amount>>,
    /// For each chain, the time between its blocks in a rehearsal.
    pub block_intervals_ms: Vec<u64>,
    /// For each of [`Rules::legs`], its worth in premium units.
    pub values: Vec<Decimal>,
    /// What its author should be told before anyone signs, such as what rounding adds to a premium.
    pub warnings: Vec<String>,
}

impl DealFile {
    /// Reads a deal.
    pub fn parse(source: &Source, options: &Options) -> Result<Self, FileError> {
        let document = source.document()?;
        read(&document, options).map_err(|fault| source.error(fault))
    }
}

const KINDS: [&str; 4] = ["two-party", "multi-party", "broker", "auction"];
const COMMON_KEYS: [&str; 8] = ["kind", "premium", "unit", "price", "hedged", "delta", "chain", "asset"];
/// Rounding that adds more than this share to a premium is worth a warning.
const NOTABLE_EXCESS: f64 = 0.01;

/// What an amount of an asset is worth.
#[derive(Clone, Copy)]
pub(super) struct Worth {
    asset: usize,
    pub(super) units: Decimal,
    /// Whether the file gives it as `value`.
    is_stated: bool,
}

pub(super) struct Reader<'a> {
    pub(super) root: Table<'a>,
    pub(super) options: &'a Options,
    pub(super) builder: Builder<'a>,
    pub(super) prices: Prices<'a>,
    /// Whether any premium is a percentage.
    has_percentage: bool,
    /// Every premium that is asked for, in premium units.
    pub(super) premiums: Premiums,
    hedged: bool,
    /// Each transfer's place in the file, and the premium as it is stated.
    pub(super) transfers: Vec<(Range<usize>, Premium)>,
    pub(super) values: Vec<Decimal>,
    pub(super) bids: Vec<Option<Amount>>,
}

fn read<'a>(document: &'a Spanned<DeTable<'a>>, options: &'a Options) -> Result<DealFile, Fault> {
    let root = Table::root(document);
    let own_keys = |kind| match kind {
        "two-party" => vec!["transfer", "premium_rounds", "max_risk"],
        "auction" => vec!["lot", "payment", "bidder", "sealed", "pay"],
        _ => vec!["transfer", "scheme", "leaders", "premium_rounds", "max_risk"],
    };
    let Some(kind) = root.maybe("kind", |field| field.keyword(&KINDS))? else {
        root.allow(&[COMMON_KEYS.to_vec(), KINDS.map(own_keys).concat()].concat())?;
        let fix =
            format!("begin the file with kind = \"two-party\", or another of: {}", KINDS[1..].join(", "));
        return Err(Fault::new(0..0, "the deal has no `kind`", fix));
    };

    root.allow(&[COMMON_KEYS.to_vec(), own_keys(kind)].concat())?;
    let hedged = root.maybe("hedged", Field::flag)?.unwrap_or(true) && !options.unhedged;
    let builder = Builder::new(&root, options)?;
    let prices = Prices::read(&root)?;
    Reader {
        root,
        options,
        builder,
        prices,
        has_percentage: false,
        premiums: Premiums::default(),
        hedged,
        transfers: Vec::new(),
        values: Vec::new(),
        bids: Vec::new(),
    }
    .read(kind)
}

impl<'a> Reader<'a> {
    fn read(mut self, kind: &str) -> Result<DealFile, Fault> {
        let shape = match kind {
            "two-party" => self.two_party()?,
            "auction" => self.auction()?,
            _ => self.digraph(kind == "broker")?,
        };
        let (mut deal, block_intervals_ms) = self.builder.finish(&self.root, self.hedged, shape)?;
        check_look_alikes(&deal).map_err(|error| self.locate(&error))?;
        self.premiums.max_risk = self.root.maybe("max_risk", Field::positive)?;
        let rounding = self.fit_rates(&mut deal)?;
        if matches!(deal.kind, Kind::Digraph(_)) {
            deal.choose(self.scheme()?, self.leaders()?).map_err(|error| self.locate(&error))?;
        }
        if let Some(max_risk) = self.premiums.max_risk {
            deal.limit_risk(max_risk).map_err(|error| self.locate(&error))?;
        }
        // A later chain could not be in a set, and its deal is refused for the first in any case.
        let soft = self.builder.soft_chains.iter().map(|&chain| chain.min(limits::PARTIES - 1));
        deal.set_soft_chains(soft.collect()).map_err(|error| self.locate(&error))?;
        self.bids.resize(deal.parties.len(), None);
        let rules = Rules::new(deal).map_err(|error| self.locate(&error))?;
        self.note_rates_relied_on(&rules);
        // Plain premiums on made-up chains are play money, in which one coin is as good as another.
        if self.hedged
            && (self.has_percentage || self.builder.has_real_chain())
            && !self.options.assume_prices
        {
            let premium = self.root.get("premium").or(self.root.get("kind"));
            self.prices.require(premium.map(Field::span).unwrap_or_default())?;
        }
        Ok(DealFile {
            rules: Arc::new(rules.with_unit_name(self.prices.unit.as_deref())),
            bids: self.bids,
            block_intervals_ms,
            values: self.values,
            warnings: self.prices.warnings().into_iter().chain(rounding).collect(),
        })
    }

    /// Gives each chain that states no rate the one of its coin's price. Warns if rounding costs much.
    fn fit_rates(&mut self, deal: &mut Deal) -> Result<Option<String>, Fault> {
        let prices = self.prices.of_coins(deal)?.into_iter().zip(&self.builder.has_stated_rate);
        let prices: Vec<Option<Decimal>> = prices.map(|(price, stated)| price.filter(|_| !stated)).collect();
        let excess = self.premiums.fit_rates(&mut deal.chains, &prices).map_err(|_| {
            let span = self.root.get("price").map(Field::span).unwrap_or_default();
            Fault::new(span, "no premium can be paid at these prices", "use a unit nearer the coins' worth")
        })?;
        Ok((self.hedged && excess > NOTABLE_EXCESS).then(|| {
            format!(
                "to be whole amounts of the chains' coins, premiums are raised by up to {:.1}%",
                excess * 100.0
            )
        }))
    }

    /// Only the chains that take a deposit need a true rate.
    fn note_rates_relied_on(&mut self, rules: &Rules) {
        let chains = &rules.deal().chains;
        let mut takes_deposit = vec![false; chains.len()];
        for (contract, site) in rules.sites().iter().enumerate() {
            let is_deposit = |action: &Action| action.funds() == Some(Funds::Premium);
            takes_deposit[site.chain] =
                takes_deposit[site.chain] || rules.actions(contract).iter().any(is_deposit);
        }
        for (index, chain) in chains.iter().enumerate().filter(|&(index, _)| takes_deposit[index]) {
            self.prices.rely_on(&chain.coin, self.builder.has_stated_rate[index]);
        }
    }

    pub(super) fn locate(&self, error: &DealError) -> Fault {
        let span = match error.subject() {
            Subject::Transfer(index) => self.transfers.get(index).map(|(span, _)| span.clone()),
            Subject::Name(name) => self.builder.places.get(name).cloned(),
            Subject::Setting(key) => self.root.get(key).map(Field::span).or_else(|| {
                let rounds = self.root.get("premium_rounds").or(self.root.get("max_risk"));
                rounds.filter(|_| key == "premium").map(Field::span)
            }),
            _ => None,
        };
        let span = span.or(self.root.get("kind").map(Field::span)).unwrap_or_default();
        Fault::new(span, error.to_string(), error.fix())
    }

    /// The premium on a thing of this worth, as stated and in units: its own, or else the deal's.
    pub(super) fn premium(
        &mut self,
        own: Option<Field<'a>>,
        span: Range<usize>,
        worth: Worth,
    ) -> Result<(Premium, Decimal), Fault> {
        let default =
            self.root.maybe("premium", Field::premium)?.or(self.options.default_premium.map(Premium::Units));
        let stated = match own.map(Field::premium).transpose()?.or(default) {
            Some(stated) => stated,
            // None is paid, but with nothing owed for a lock in vain the deal would pass as hedged.
            None if !self.hedged => Premium::Units(Decimal::ONE),
            None => {
                let fix = "add `premium`, as an amount or a percentage, here or at the top of the file";
                return Err(Fault::new(span, "no premium is given", fix));
            }
        };
        let units = match stated {
            Premium::Units(units) => Some(units),
            Premium::Rate(rate) => worth.units.times(rate),
        };
        let overflow = || Fault::new(span, "the premium overflows", "use a smaller value or premium");
        let units = units.ok_or_else(overflow)?;
        if matches!(stated, Premium::Rate(_)) {
            self.has_percentage = true;
            self.prices.rely_on(&self.builder.assets[worth.asset].symbol, worth.is_stated);
        }
        self.premiums.asked.push(units);
        Ok((stated, units))
    }

    /// A table's amount, under this key, and its worth.
    pub(super) fn amount(
        &mut self,
        table: &Table<'a>,
        key: &'a str,
        asset: usize,
    ) -> Result<(Amount, Worth), Fault> {
        let (field, held) = (table.need(key)?, &self.builder.assets[asset]);
        let amount = field.amount(held.decimals)?;
        let count = amount.decimal(held.decimals);
        let stated = table.maybe("value", Field::positive)?;
        let units = match (stated, self.prices.of(&self.builder.chains[held.chain], &held.symbol)?) {
            (Some(stated), _) => stated,
            (None, Some(price)) => (count.times(price))
                .ok_or_else(|| field.fault("is worth too much to count", "use a larger premium unit"))?,
            (None, None) => count,
        };
        Ok((amount, Worth { asset, units, is_stated: stated.is_some() }))
    }
}
