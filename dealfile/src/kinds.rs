//! The keys of each kind of deal.

use std::{ops::Range, sync::Arc};

use earnest_core::{
    Amount, Auction, DealError, Decimal, Digraph, Kind, Party, Rules, Scheme, Subject, Transfer, TwoParty,
    limits,
};
use toml::{Spanned, de::DeTable};

use crate::{
    DealFile, Options,
    builder::Builder,
    fields::{Field, Premium, Table, suggest},
    source::Fault,
};

const KINDS: [&str; 4] = ["two-party", "multi-party", "broker", "auction"];
const COMMON_KEYS: [&str; 6] = ["kind", "premium", "hedged", "delta", "chain", "asset"];
const TRANSFER_KEYS: [&str; 8] = ["from", "to", "chain", "asset", "amount", "value", "premium", "round"];

struct Reader<'a> {
    root: Table<'a>,
    options: &'a Options,
    builder: Builder<'a>,
    hedged: bool,
    /// Each transfer's place in the file, and the premium as it is stated.
    transfers: Vec<(Range<usize>, Premium)>,
    values: Vec<Decimal>,
    bids: Vec<Option<Amount>>,
}

pub(crate) fn read<'a>(document: &'a Spanned<DeTable<'a>>, options: &'a Options) -> Result<DealFile, Fault> {
    let root = Table::root(document);
    let own_keys = |kind| match kind {
        "two-party" => vec!["transfer", "premium_rounds", "max_risk"],
        "auction" => vec!["lot", "payment", "bidder"],
        _ => vec!["transfer", "scheme", "leaders"],
    };
    let Some(kind) = root.maybe("kind", |field| field.keyword(&KINDS))? else {
        root.allow(&[COMMON_KEYS.to_vec(), KINDS.map(own_keys).concat()].concat())?;
        let fix =
            format!("begin the file with kind = \"two-party\", or another of: {}", KINDS[1..].join(", "));
        return Err(Fault::new(0..0, "the deal has no `kind`", fix));
    };
    let bootstrap = root.get("premium_rounds").or(root.get("max_risk"));
    if let Some(field) = bootstrap.filter(|_| matches!(kind, "multi-party" | "broker")) {
        return Err(
            field.fault("is for two-party swaps only", "remove it; scheme = \"tree\" keeps deposits small")
        );
    }
    root.allow(&[COMMON_KEYS.to_vec(), own_keys(kind)].concat())?;
    let hedged = root.maybe("hedged", Field::flag)?.unwrap_or(true) && !options.unhedged;
    let builder = Builder::new(&root, options)?;
    Reader { root, options, builder, hedged, transfers: Vec::new(), values: Vec::new(), bids: Vec::new() }
        .read(kind)
}

impl<'a> Reader<'a> {
    fn read(mut self, kind: &str) -> Result<DealFile, Fault> {
        let shape = match kind {
            "two-party" => self.two_party()?,
            "auction" => self.auction()?,
            _ => {
                let brokered = kind == "broker";
                let transfers = self.transfers(brokered)?;
                Kind::Digraph(Digraph { transfers, brokered, scheme: Scheme::Tree, leaders: Vec::new() })
            }
        };
        let (mut deal, block_intervals_ms) = self.builder.finish(&self.root, self.hedged, shape)?;
        if matches!(deal.kind, Kind::Digraph(_)) {
            deal.choose(self.scheme()?, self.leaders()?).map_err(|error| self.locate(&error))?;
        }
        if let Some(max_risk) = self.root.maybe("max_risk", Field::positive)? {
            deal.limit_risk(max_risk).map_err(|error| self.locate(&error))?;
        }
        self.bids.resize(deal.parties.len(), None);
        let rules = Arc::new(Rules::new(deal).map_err(|error| self.locate(&error))?);
        Ok(DealFile { rules, bids: self.bids, block_intervals_ms, values: self.values })
    }

    fn locate(&self, error: &DealError) -> Fault {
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

    /// The premium that applies in a table, as stated and in units of a thing of this value.
    fn premium(&self, table: &Table<'a>, value: Decimal) -> Result<(Premium, Decimal), Fault> {
        let default =
            self.root.maybe("premium", Field::premium)?.or(self.options.default_premium.map(Premium::Units));
        let stated = match table.maybe("premium", Field::premium)?.or(default) {
            Some(stated) => stated,
            // None is paid, but with nothing owed for a lock in vain the deal would pass as hedged.
            None if !self.hedged => Premium::Units(Decimal::ONE),
            None => {
                let fix = "add `premium`, as an amount or a percentage, here or at the top of the file";
                return Err(Fault::new(table.span.clone(), "no premium is given", fix));
            }
        };
        let units = match stated {
            Premium::Units(units) => Some(units),
            Premium::Rate(rate) => value.times(rate),
        };
        let overflow =
            || Fault::new(table.span.clone(), "the premium overflows", "use a smaller value or premium");
        Ok((stated, units.ok_or_else(overflow)?))
    }

    /// A table's amount, under this key, and its worth in premium units.
    fn amount(&self, table: &Table<'a>, key: &'a str, asset: usize) -> Result<(Amount, Decimal), Fault> {
        let decimals = self.builder.assets[asset].decimals;
        let amount = table.need(key)?.amount(decimals)?;
        Ok((amount, table.maybe("value", Field::positive)?.unwrap_or(amount.decimal(decimals))))
    }

    fn transfers(&mut self, brokered: bool) -> Result<Vec<Transfer>, Fault> {
        let list = self.root.need("transfer")?;
        let items = list.items()?;
        if let Some(extra) = items.get(limits::TRANSFERS) {
            let error =
                DealError::TooMany { what: "transfers", count: items.len(), limit: limits::TRANSFERS };
            return Err(Fault::new(extra.span(), error.to_string(), error.fix()));
        }
        let keys = &TRANSFER_KEYS[..TRANSFER_KEYS.len() - usize::from(!brokered)];
        items.into_iter().map(|item| self.transfer(&item.table("a transfer", keys)?)).collect()
    }

    fn transfer(&mut self, table: &Table<'a>) -> Result<Transfer, Fault> {
        let (from, to) = (self.builder.party(table.need("from")?)?, self.builder.party(table.need("to")?)?);
        if from == to {
            let error = DealError::SelfTransfer { transfer: 0, party: self.builder.parties[from].clone() };
            return Err(Fault::new(table.need("to")?.span(), error.to_string(), error.fix()));
        }
        let asset = self.builder.asset(table)?;
        let (amount, value) = self.amount(table, "amount", asset)?;
        let (stated, premium) = self.premium(table, value)?;
        let round = table.maybe("round", |field| field.whole(0, limits::TRANSFERS as u32))?.unwrap_or(0);
        self.transfers.push((table.need("amount")?.span(), stated));
        self.values.push(value);
        Ok(Transfer { from, to, asset, amount, premium, round })
    }

    fn two_party(&mut self) -> Result<Kind, Fault> {
        if let Some(field) = self.root.get("max_risk").filter(|_| self.root.get("premium_rounds").is_some()) {
            return Err(field.fault("and `premium_rounds` are both given", "keep one of them"));
        }
        let transfers =
            self.transfers(false)?.try_into().map_err(|_| self.locate(&DealError::NotTwoParty))?;
        let rounds =
            self.root.maybe("premium_rounds", |field| field.whole(1, limits::PREMIUM_ROUNDS as u32))?;
        let rate = match self.transfers[..] {
            [(_, Premium::Rate(first)), (_, Premium::Rate(second))] if first == second => Some(first),
            _ => None,
        };
        Ok(Kind::TwoParty(TwoParty { transfers, rounds: rounds.unwrap_or(1) as usize, rate }))
    }

    fn auction(&mut self) -> Result<Kind, Fault> {
        let lot =
            self.root.need("lot")?.table("the lot", &["seller", "chain", "asset", "amount", "value"])?;
        let payment =
            self.root.need("payment")?.table("the payment", &["chain", "asset", "reserve", "value"])?;
        self.builder.party(lot.need("seller")?)?;
        let (lot_asset, payment_asset) = (self.builder.asset(&lot)?, self.builder.asset(&payment)?);
        let (lot_amount, lot_value) = self.amount(&lot, "amount", lot_asset)?;
        let (reserve, bid_value) = self.amount(&payment, "reserve", payment_asset)?;
        (self.bids, self.values) = (vec![None], vec![lot_value]);
        for item in self.root.need("bidder")?.items()? {
            let bidder = item.table("a bidder", &["name", "bid"])?;
            let name = bidder.need("name")?;
            if self.builder.party(name)? < self.bids.len() {
                return Err(
                    name.fault("is the seller's or another bidder's", "give each bidder its own name")
                );
            }
            let decimals = self.builder.assets[payment_asset].decimals;
            self.bids.push(bidder.maybe("bid", |field| field.amount(decimals))?);
            if Amount::checked_sum(self.bids.iter().flatten().copied().chain([lot_amount])).is_none() {
                let (error, field) = (DealError::AmountOverflow, bidder.need("bid")?);
                return Err(Fault::new(field.span(), error.to_string(), error.fix()));
            }
            self.values.push(bid_value);
        }
        let (_, premium) = self.premium(&self.root, bid_value)?;
        Ok(Kind::Auction(Auction { lot_asset, lot_amount, payment_asset, reserve, premium }))
    }

    fn scheme(&self) -> Result<Option<Scheme>, Fault> {
        let stated = match self.root.maybe("scheme", |field| field.keyword(&["paths", "tree", "auto"]))? {
            Some("paths") => Some(Scheme::Paths),
            Some("tree") => Some(Scheme::Tree),
            _ => None,
        };
        Ok(self.options.scheme.unwrap_or(stated))
    }

    fn leaders(&self) -> Result<Option<Vec<Party>>, Fault> {
        let Some(items) = self.root.maybe("leaders", Field::items)? else { return Ok(None) };
        let (names, mut leaders) =
            (self.builder.parties.iter().map(String::as_str).collect::<Vec<_>>(), Vec::new());
        for item in items {
            let name = item.name()?;
            match names.iter().position(|known| *known == name) {
                Some(party) if leaders.contains(&party) => {
                    return Err(item.fault(format!("names {name} twice"), "name it once"));
                }
                Some(party) => leaders.push(party),
                None => {
                    return Err(
                        item.fault(format!("names {name}, who is in no transfer"), suggest(&name, &names))
                    );
                }
            }
        }
        Ok(Some(leaders))
    }
}
