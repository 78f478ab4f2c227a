//! Collects the parties, chains and assets that a file mentions.

use std::{collections::HashMap, ops::Range};

use earnest_core::{Asset, Chain, Deal, DealError, Decimal, Kind, Party, duration_text, fold_name, limits};

use crate::{
    KnownAsset, KnownChain, Options,
    fields::{Field, Table, suggest},
    source::Fault,
};

const DEFAULT_DECIMALS: u8 = 6;
const DEFAULT_BLOCK_MS: u64 = 350;
/// On a rehearsal's chain, Δ must cover the inclusion bound of two blocks, and one more to be noticed.
const LEAST_BLOCKS_PER_STEP: u64 = 3;

pub(crate) struct Builder<'a> {
    options: &'a Options,
    pub(crate) parties: Vec<String>,
    pub(crate) chains: Vec<Chain>,
    /// For each chain, whether the file states its `coins_per_premium_unit`.
    pub(crate) has_stated_rate: Vec<bool>,
    /// The chains for which the file states `soft_deadlines`.
    pub(crate) soft_chains: Vec<usize>,
    pub(crate) assets: Vec<Asset>,
    /// For each chain, the interval that the file or the network gives it.
    intervals_ms: Vec<Option<u64>>,
    least_delta_ms: u64,
    /// The longest Δ that any of the chains advises.
    advised_delta_ms: Option<u64>,
    /// The `[chain.NAME]` and `[asset.NAME]` tables, each with whether the deal uses it.
    chain_tables: HashMap<String, (Table<'a>, bool)>,
    asset_tables: HashMap<String, (Table<'a>, bool)>,
    /// The spelling of each name, by its kind and folded form.
    spellings: HashMap<(&'static str, String), String>,
    /// Where each name first appears.
    pub(crate) places: HashMap<String, Range<usize>>,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(root: &Table<'a>, options: &'a Options) -> Result<Self, Fault> {
        let tables = |key, what, known: &[&str]| {
            let named = root.maybe(key, |field| field.named(what, known))?.unwrap_or_default();
            Ok::<_, Fault>(named.into_iter().map(|(name, table)| (name, (table, false))).collect())
        };
        Ok(Self {
            options,
            parties: Vec::new(),
            chains: Vec::new(),
            has_stated_rate: Vec::new(),
            soft_chains: Vec::new(),
            assets: Vec::new(),
            intervals_ms: Vec::new(),
            least_delta_ms: 0,
            advised_delta_ms: None,
            chain_tables: tables(
                "chain",
                "a chain",
                &["block_interval", "coins_per_premium_unit", "coin", "decimals", "soft_deadlines"],
            )?,
            asset_tables: tables("asset", "an asset", &["decimals"])?,
            spellings: HashMap::new(),
            places: HashMap::new(),
        })
    }

    fn name(&mut self, kind: &'static str, field: Field<'_>) -> Result<String, Fault> {
        let name = field.name()?;
        let known = self.spellings.entry((kind, fold_name(&name))).or_insert_with(|| name.clone());
        if *known != name {
            let error = DealError::AmbiguousNames { name, other: known.clone() };
            return Err(Fault::new(field.span(), error.to_string(), error.fix()));
        }
        self.places.entry(name.clone()).or_insert_with(|| field.span());
        Ok(name)
    }

    pub(crate) fn party(&mut self, field: Field<'_>) -> Result<Party, Fault> {
        let name = self.name("party", field)?;
        if let Some(party) = self.parties.iter().position(|known| *known == name) {
            return Ok(party);
        }
        if self.parties.len() == limits::PARTIES {
            let cause = format!("the deal has more than the limit of {} parties", limits::PARTIES);
            return Err(Fault::new(field.span(), cause, "use fewer parties"));
        }
        self.parties.push(name);
        Ok(self.parties.len() - 1)
    }

    fn known_chain(&self, name: &str, field: Field<'_>) -> Result<Option<&'a KnownChain>, Fault> {
        let Some(network) = &self.options.network else { return Ok(None) };
        let found = network.iter().find(|chain| fold_name(&chain.name) == fold_name(name));
        let names: Vec<&str> = network.iter().map(|chain| chain.name.as_str()).collect();
        found.map(Some).ok_or_else(|| {
            field.fault(format!("names {name}, which is not connected"), suggest(name, &names))
        })
    }

    /// The decimals that `[asset.SYMBOL]` states.
    fn stated_decimals(&mut self, symbol: &str) -> Option<Field<'a>> {
        let (table, used) = self.asset_tables.get_mut(symbol)?;
        *used = true;
        table.get("decimals")
    }

    fn decimals(stated: Option<Field<'_>>, known: Option<&KnownAsset>) -> Result<u8, Fault> {
        let Some(field) = stated else { return Ok(known.map_or(DEFAULT_DECIMALS, |asset| asset.decimals)) };
        let decimals = field.whole(0, limits::DECIMALS.into())? as u8;
        match known {
            Some(asset) if asset.decimals != decimals => {
                Err(field
                    .fault(format!("differs from the chain's, which is {}", asset.decimals), "leave it out"))
            }
            _ => Ok(decimals),
        }
    }

    fn add_chain(&mut self, name: &str, known: Option<&KnownChain>) -> Result<(), Fault> {
        let setting = |builder: &mut Self, key| {
            let (table, used) = builder.chain_tables.get_mut(name)?;
            *used = true;
            table.get(key)
        };
        let native = known.and_then(|chain| chain.assets.first());
        let coin = match (native, setting(self, "coin")) {
            (Some(native), _) => native.symbol.clone(),
            (None, Some(field)) => field.name()?,
            (None, None) => name.to_uppercase().chars().take(limits::NAME_CHARS).collect(),
        };
        let stated = setting(self, "decimals").or(self.stated_decimals(&coin));
        let rate = setting(self, "coins_per_premium_unit").map(Field::positive).transpose()?;
        let interval = setting(self, "block_interval").map(Field::duration_ms).transpose()?;
        self.intervals_ms.push(known.map(|chain| chain.block_interval_ms).or(interval));
        let least = known.map(|chain| chain.least_delta_ms).or(interval.map(|ms| ms * LEAST_BLOCKS_PER_STEP));
        self.least_delta_ms = self.least_delta_ms.max(least.unwrap_or(LEAST_BLOCKS_PER_STEP));
        self.advised_delta_ms = self.advised_delta_ms.max(known.and_then(|chain| chain.advised_delta_ms));
        self.has_stated_rate.push(rate.is_some());
        let is_soft = setting(self, "soft_deadlines").map(Field::flag).transpose()?;
        self.soft_chains.extend((is_soft == Some(true)).then_some(self.chains.len()));
        self.chains.push(Chain {
            name: known.map_or(name, |chain| &chain.name).into(),
            decimals: Self::decimals(stated, native)?,
            coin,
            coins_per_premium_unit: rate.unwrap_or(Decimal::ONE),
        });
        Ok(())
    }

    /// The asset that a table's `chain` and `asset` name.
    pub(crate) fn asset(&mut self, table: &Table<'_>) -> Result<usize, Fault> {
        let (chain_field, asset_field) = (table.need("chain")?, table.need("asset")?);
        let (name, written) = (self.name("chain", chain_field)?, self.name("asset", asset_field)?);
        let known = self.known_chain(&name, chain_field)?;
        let spelt = known.map_or(&name, |chain| &chain.name);
        let chain = self.chains.iter().position(|chain| chain.name == *spelt).unwrap_or(self.chains.len());
        if chain == self.chains.len() {
            self.add_chain(&name, known)?;
        }
        let same = |symbol: &str| fold_name(symbol) == fold_name(&written);
        let listed = known.map(|known| {
            let symbols: Vec<&str> = known.assets.iter().map(|asset| asset.symbol.as_str()).collect();
            let missing = || {
                asset_field.fault(format!("names {written}, which {name} lacks"), suggest(&written, &symbols))
            };
            known.assets.iter().find(|asset| same(&asset.symbol)).ok_or_else(missing)
        });
        let (listed, stated) = (listed.transpose()?, self.stated_decimals(&written));
        let native = &self.chains[chain];
        let asset = if same(&native.coin) {
            Asset { chain, symbol: native.coin.clone(), decimals: native.decimals, id: Vec::new() }
        } else {
            let (symbol, id) = listed
                .map_or((written.clone(), Vec::new()), |asset| (asset.symbol.clone(), asset.id.clone()));
            Asset { chain, symbol, decimals: Self::decimals(stated, listed)?, id }
        };
        Ok(self.assets.iter().position(|known| *known == asset).unwrap_or_else(|| {
            self.assets.push(asset);
            self.assets.len() - 1
        }))
    }

    pub(crate) fn has_real_chain(&self) -> bool {
        self.advised_delta_ms.is_some()
    }

    fn check_all_used(&self) -> Result<(), Fault> {
        let chains: Vec<&str> = self.chains.iter().map(|chain| chain.name.as_str()).collect();
        let coins = self.chains.iter().map(|chain| chain.coin.as_str());
        let assets: Vec<&str> = self.assets.iter().map(|asset| asset.symbol.as_str()).chain(coins).collect();
        for (kind, tables, valid) in
            [("chain", &self.chain_tables, chains), ("asset", &self.asset_tables, assets)]
        {
            let unused =
                tables.iter().filter(|(_, (_, used))| !used).min_by_key(|(_, (table, _))| table.span.start);
            if let Some((name, (table, _))) = unused {
                let cause = format!("the deal uses no {kind} {name:?}");
                return Err(Fault::new(table.span.clone(), cause, suggest(name, &valid)));
            }
        }
        Ok(())
    }

    /// The deal, and each chain's block interval.
    pub(crate) fn finish(
        &self,
        root: &Table<'_>,
        hedged: bool,
        kind: Kind,
    ) -> Result<(Deal, Vec<u64>), Fault> {
        self.check_all_used()?;
        // A rehearsal's processes share one machine, so a larger deal gets more blocks in a step.
        let blocks_per_step = 4 + self.parties.len() as u64 / 4;
        let slowest = self.intervals_ms.iter().map(|ms| ms.unwrap_or(DEFAULT_BLOCK_MS)).max().unwrap_or(0);
        let default = slowest
            .saturating_mul(blocks_per_step)
            .max(self.least_delta_ms)
            .max(self.advised_delta_ms.unwrap_or(0));
        let delta_ms = self.options.delta_ms.or(root.maybe("delta", Field::duration_ms)?).unwrap_or(default);
        if delta_ms < self.least_delta_ms {
            return Err(Fault {
                span: root.get("delta").filter(|_| self.options.delta_ms.is_none()).map(Field::span),
                cause: format!("a Δ of {} is too short for the deal's chains", duration_text(delta_ms)),
                fix: format!("use a delta of {} or more", duration_text(self.least_delta_ms)),
            });
        }
        let fitted = (delta_ms / blocks_per_step).clamp(1, DEFAULT_BLOCK_MS);
        let (parties, chains, assets) = (self.parties.clone(), self.chains.clone(), self.assets.clone());
        let intervals = self.intervals_ms.iter().map(|ms| ms.unwrap_or(fitted)).collect();
        Ok((Deal { hedged, delta_ms, parties, chains, assets, kind }, intervals))
    }
}
