//! The premium unit and the `[price]` table, and which prices a deal cannot do without.

use std::{collections::HashMap, ops::Range};

use earnest_core::{Chain, Deal, Decimal, fold_name};

use crate::{
    fields::{Field, Table},
    source::Fault,
};

/// A message spells out no more symbols than this.
const MOST_SYMBOLS: usize = 8;

struct Price<'a> {
    field: Field<'a>,
    units: Decimal,
    is_used: bool,
}

/// The worth of one of each asset and coin, in premium units.
pub(crate) struct Prices<'a> {
    pub(crate) unit: Option<String>,
    /// Where `[price]` stands, if the file has it.
    span: Option<Range<usize>>,
    /// By the folded form of `SYMBOL` or `chain/SYMBOL`.
    listed: HashMap<String, Price<'a>>,
    /// The prices that a swap's own rate gives, by the folded forms of their symbols.
    implied: HashMap<String, Decimal>,
    /// The symbols whose worth a premium depends on and the file does not give, by their folded forms.
    assumed: Vec<(String, String)>,
    /// Whether a `value` or a rate is stated, so that the unit is more than a name for the one thing assumed.
    has_stated_worth: bool,
}

impl<'a> Prices<'a> {
    pub(crate) fn read(root: &Table<'a>) -> Result<Self, Fault> {
        let unit = root.maybe("unit", Field::name)?;
        let mut listed = HashMap::new();
        for field in root.maybe("price", Field::members)?.unwrap_or_default() {
            if field.members().is_ok() {
                let fix = "write SYMBOL = NUMBER, with quotes round a symbol such as \"USDC.e\"";
                return Err(field.fault("has a table for a price", fix));
            }
            let units = field.positive()?;
            let symbol = fold_name(field.key);
            if unit.as_deref().is_some_and(|unit| fold_name(unit) == symbol) && units != Decimal::ONE {
                return Err(field.fault("is the unit, so its price is 1", "write 1, or name another `unit`"));
            }
            if listed.insert(symbol, Price { field, units, is_used: false }).is_some() {
                return Err(field.fault("has two prices", "keep one of them"));
            }
        }
        let span = root.get("price").map(Field::span);
        Ok(Self { unit, span, listed, implied: HashMap::new(), assumed: Vec::new(), has_stated_worth: false })
    }

    fn is_unit(&self, symbol: &str) -> bool {
        self.unit.as_deref().is_some_and(|unit| fold_name(unit) == fold_name(symbol))
    }

    fn given(&mut self, chain: &Chain, symbol: &str) -> Option<Decimal> {
        for key in [format!("{}/{symbol}", chain.name), symbol.into()] {
            if let Some(price) = self.listed.get_mut(&fold_name(&key)) {
                price.is_used = true;
                return Some(price.units);
            }
        }
        self.implied.get(&fold_name(symbol)).copied().or(self.is_unit(symbol).then_some(Decimal::ONE))
    }

    /// Takes the two sides of a swap to be worth the same, where the file prices only one. If it prices neither and
    /// `may_choose_unit`, the second becomes the unit.
    pub(crate) fn imply(&mut self, sides: [(&Chain, &str, Decimal); 2], may_choose_unit: bool) {
        let [first, second] = sides;
        if may_choose_unit && self.span.is_none() && self.unit.is_none() {
            self.unit = Some(second.1.into());
        }
        let (price, (_, _, count), (_, symbol, other_count)) =
            match sides.map(|(chain, symbol, _)| self.given(chain, symbol)) {
                [Some(price), None] => (price, first, second),
                [None, Some(price)] => (price, second, first),
                _ => return,
            };
        let implied = price.approximate() * count.approximate() / other_count.approximate();
        self.implied.extend(format!("{implied:.8e}").parse().ok().map(|price| (fold_name(symbol), price)));
    }

    /// The price of a symbol on a chain. Only a file with no `[price]` may lack one.
    pub(crate) fn of(&mut self, chain: &Chain, symbol: &str) -> Result<Option<Decimal>, Fault> {
        let given = self.given(chain, symbol);
        let Some(span) = self.span.as_ref().filter(|_| given.is_none()) else { return Ok(given) };
        let unit = self.unit.as_deref().unwrap_or("premium units");
        let mut cause = format!("[price] has no price for {symbol}");
        let mut fix = format!("add the worth of one {symbol} in {unit}");
        if symbol == chain.coin {
            cause += &format!(", the coin in which premiums are paid on {}", chain.name);
            fix +=
                &format!("; if the coin has another symbol, give it as `coin` under [chain.{}]", chain.name);
        }
        Err(Fault::new(span.clone(), cause, fix))
    }

    /// Requires a price for every asset, and gives those of the chains' coins.
    pub(crate) fn of_coins(&mut self, deal: &Deal) -> Result<Vec<Option<Decimal>>, Fault> {
        for asset in &deal.assets {
            self.of(&deal.chains[asset.chain], &asset.symbol)?;
        }
        deal.chains.iter().map(|chain| self.of(chain, &chain.coin)).collect()
    }

    /// Notes that a premium depends on the worth of this symbol, which the file states in place or does not.
    pub(crate) fn rely_on(&mut self, symbol: &str, is_stated: bool) {
        let folded = fold_name(symbol);
        let is_priced = self.span.is_some() || self.is_unit(symbol) || self.implied.contains_key(&folded);
        if is_stated {
            self.has_stated_worth = true;
        } else if !is_priced && self.assumed.iter().all(|(known, _)| *known != folded) {
            self.assumed.push((folded, symbol.into()));
        }
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut unused: Vec<Field<'_>> =
            self.listed.values().filter(|price| !price.is_used).map(|price| price.field).collect();
        unused.sort_by_key(|field| field.span().start);
        let named = unused.iter().take(MOST_SYMBOLS).map(|field| format!("{:?}", field.key));
        let stray = named.reduce(|list, key| format!("{list}, {key}")).map(|list| {
            let more = if unused.len() > MOST_SYMBOLS { " and more" } else { "" };
            format!("[price] lists {list}{more}, which the deal does not use")
        });
        stray.into_iter().collect()
    }

    /// Refuses a deal whose premiums compare things that it gives no prices for.
    pub(crate) fn require(&self, span: Range<usize>) -> Result<(), Fault> {
        // One symbol alone needs none: the unit is then just that.
        let is_compared = self.assumed.len() > 1 || self.unit.is_some() || self.has_stated_worth;
        if self.assumed.is_empty() || !is_compared {
            return Ok(());
        }
        let symbols: Vec<&str> =
            self.assumed.iter().take(MOST_SYMBOLS).map(|(_, symbol)| &symbol[..]).collect();
        let more = if self.assumed.len() > MOST_SYMBOLS { " and more" } else { "" };
        let cause = format!("the premiums depend on prices that are not given: {}{more}", symbols.join(", "));
        let fix = "add a [price] table, with SYMBOL = NUMBER for each asset and each chain's coin";
        Err(Fault::new(span, cause, fix))
    }
}
