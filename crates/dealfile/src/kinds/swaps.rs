//! The keys of swaps and brokered deals.

use earnest_core::{
    Bootstrapped, DealError, Decimal, Digraph, Kind, Party, Scheme, Transfer, TwoParty, limits,
};

use super::reader::Reader;
use crate::{
    fields::{Field, Premium, Table, suggest},
    source::Fault,
};

const TRANSFER_KEYS: [&str; 8] = ["from", "to", "chain", "asset", "amount", "value", "premium", "round"];

impl<'a> Reader<'a> {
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
        let (amount, worth) = self.amount(table, "amount", asset)?;
        let (stated, premium) = self.premium(table.get("premium"), table.span.clone(), worth)?;
        let round = table.maybe("round", |field| field.whole(0, limits::TRANSFERS as u32))?.unwrap_or(0);
        self.transfers.push((table.need("amount")?.span(), stated));
        self.values.push(worth.units);
        Ok(Transfer { from, to, asset, amount, premium, round })
    }

    /// The key that asks for premiums in rounds, if there is one.
    fn rounds_key(&self) -> Option<Field<'a>> {
        self.root.get("premium_rounds").or(self.root.get("max_risk"))
    }

    /// The premium rounds, until `max_risk` has chosen them.
    fn rounds(&mut self) -> Result<usize, Fault> {
        let max_risk = self.root.get("max_risk");
        if let Some(field) = max_risk.filter(|_| self.root.get("premium_rounds").is_some()) {
            return Err(field.fault("and `premium_rounds` are both given", "keep one of them"));
        }
        let rounds =
            self.root.maybe("premium_rounds", |field| field.whole(1, limits::PREMIUM_ROUNDS as u32))?;
        self.premiums.bootstrapped = rounds > Some(1) || max_risk.is_some();
        Ok(rounds.unwrap_or(1) as usize)
    }

    /// The one percentage that all the transfers' premiums are, if there is one.
    fn rate(&self) -> Option<Decimal> {
        let (_, first @ Premium::Rate(rate)) = *self.transfers.first()? else { return None };
        self.transfers.iter().all(|(_, premium)| *premium == first).then_some(rate)
    }

    /// Lets a swap's own rate stand in for a price. Whatever is wrong with its transfers is reported later.
    fn imply_prices(&mut self) -> Option<()> {
        let items = <[_; 2]>::try_from(self.root.get("transfer")?.items().ok()?).ok()?;
        let (mut sides, mut are_percentages) = (Vec::new(), true);
        for item in items {
            let table =
                item.table("a transfer", &TRANSFER_KEYS).ok().filter(|own| own.get("value").is_none())?;
            let asset = self.builder.asset(&table).ok()?;
            let decimals = self.builder.assets[asset].decimals;
            sides.push((asset, table.get("amount")?.amount(decimals).ok()?.decimal(decimals)));
            let premium = table.get("premium").or(self.root.get("premium"));
            are_percentages &= premium.is_some_and(|field| matches!(field.premium(), Ok(Premium::Rate(_))));
        }
        let side = |(asset, count): (usize, Decimal)| {
            let asset = &self.builder.assets[asset];
            (&self.builder.chains[asset.chain], &asset.symbol[..], count)
        };
        let may_choose_unit = are_percentages
            && self.root.get("max_risk").is_none()
            && !self.builder.has_stated_rate.contains(&true);
        self.prices.imply([side(sides[0]), side(sides[1])], may_choose_unit);
        Some(())
    }

    pub(super) fn two_party(&mut self) -> Result<Kind, Fault> {
        let rounds = self.rounds()?;
        if !self.options.assume_prices {
            self.imply_prices();
        }
        let transfers =
            self.transfers(false)?.try_into().map_err(|_| self.locate(&DealError::NotTwoParty))?;
        Ok(Kind::TwoParty(TwoParty { transfers, rounds, rate: self.rate() }))
    }

    /// A plain digraph deal gets its scheme and leaders once the whole deal is known.
    pub(super) fn digraph(&mut self, brokered: bool) -> Result<Kind, Fault> {
        let rounds_key = self.rounds_key();
        if let Some(field) = rounds_key.filter(|_| brokered) {
            let fix = "remove it; scheme = \"tree\" keeps deposits small";
            return Err(field.fault("cannot be used in a brokered deal, only in a swap", fix));
        }
        let transfers = self.transfers(brokered)?;
        match rounds_key {
            Some(field) => self.bootstrapped(transfers, field),
            None => {
                Ok(Kind::Digraph(Digraph { transfers, brokered, scheme: Scheme::Tree, leaders: Vec::new() }))
            }
        }
    }

    fn bootstrapped(&mut self, transfers: Vec<Transfer>, rounds_key: Field<'a>) -> Result<Kind, Fault> {
        if self.scheme()? == Some(Scheme::Paths) {
            let fix = format!("use the scheme `tree`, or remove `{}`", rounds_key.key);
            return Err(rounds_key.fault("cannot be used with the scheme `paths`", fix));
        }
        if let Some((leaders, field)) = self.leaders()?.zip(self.root.get("leaders"))
            && let Some(follower) = (0..self.builder.parties.len()).find(|party| !leaders.contains(party))
        {
            let follower = &self.builder.parties[follower];
            let cause = format!("leaves out {follower}, and with `{}` every party leads", rounds_key.key);
            return Err(field.fault(cause, "leave `leaders` out"));
        }
        Ok(Kind::Bootstrapped(Bootstrapped::new(transfers, self.rounds()?, self.rate())))
    }

    pub(super) fn scheme(&self) -> Result<Option<Scheme>, Fault> {
        let stated = match self.root.maybe("scheme", |field| field.keyword(&["paths", "tree", "auto"]))? {
            Some("paths") => Some(Scheme::Paths),
            Some("tree") => Some(Scheme::Tree),
            _ => None,
        };
        Ok(self.options.scheme.unwrap_or(stated))
    }

    pub(super) fn leaders(&self) -> Result<Option<Vec<Party>>, Fault> {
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
