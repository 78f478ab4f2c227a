//! Random policies against hostile terms. What is signed is played, and judged by its balances alone.

use std::{collections::BTreeMap, fmt::Write, sync::Arc};

use earnest_core::{Amount, Deal, Decimal, Funds, Kind, Party, Rules, Signers, Transfer};
use earnest_dealfile::{DealFile, Options};
use fastrand::Rng;

use super::{
    deals, desk,
    table::{Script, Table},
    trial::Trial,
};

const CHAINS: [[&str; 3]; 3] = [["c0", "C0", "T0"], ["c1", "C1", "T1"], ["c2", "C2", "T2"]];
const HOUR_MS: u64 = 3_600_000;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Mostly the usual value, and now and then any of the others.
fn seldom<T: Copy>(rng: &mut Rng, usual: T, others: &[T]) -> T {
    if rng.u8(..7) == 0 { pick(rng, others) } else { usual }
}

/// A policy in whole numbers, so that judging a play shares no arithmetic with it.
#[derive(Debug)]
struct Owner {
    /// By `chain/ASSET`, in hundredths of a unit.
    cents: BTreeMap<String, i128>,
    least_percent: i128,
    largest_percent: i128,
    spread_percent: i128,
    least_delta_ms: u64,
    free_option_ms: Option<u64>,
    fee: u64,
}

fn rate_at(cents: i128) -> Decimal {
    Decimal::new(100_000_000 / cents, 6)
}

impl Owner {
    fn random(rng: &mut Rng) -> Self {
        let keys =
            CHAINS.iter().flat_map(|[chain, symbols @ ..]| symbols.map(|own| format!("{chain}/{own}")));
        Self {
            cents: keys.map(|key| (key, pick(rng, &[1, 50, 100, 100, 200, 2500, 10_000]))).collect(),
            least_percent: pick(rng, &[0, 1, 1, 2]),
            largest_percent: pick(rng, &[10, 50, 400, 1_000_000]),
            spread_percent: pick(rng, &[0, 0, 1, 20]),
            least_delta_ms: pick(rng, &[1000, 60_000]),
            free_option_ms: pick(rng, &[None, Some(HOUR_MS / 4), Some(5 * HOUR_MS)]),
            fee: pick(rng, &[0, 0, 0, 100, 20_000]),
        }
    }

    fn policy(&self, rng: &mut Rng) -> String {
        let Self { least_percent, largest_percent, spread_percent, least_delta_ms, .. } = self;
        let mut text = format!(
            "least_premium = '{least_percent}%'\nspread = '{spread_percent}%'\nlongest_lock = '3d'\n\
             least_delta = '{least_delta_ms}ms'\nkinds_for_strangers = ['two-party', 'multi-party', 'broker']\n"
        );
        if *largest_percent != 10 {
            writeln!(text, "largest_premium = '{largest_percent}%'").unwrap();
        }
        self.free_option_ms.inspect(|ms| writeln!(text, "longest_free_option = '{ms}ms'").unwrap());
        let mut assets = String::new();
        for (key, &cents) in &self.cents {
            let (chain, asset) = key.split_once('/').unwrap();
            if asset.starts_with('C') && rng.u8(..5) == 0 {
                writeln!(text, "coins_per_premium_unit.{chain} = '{}'", rate_at(cents)).unwrap();
                continue;
            }
            let price = Decimal::new(cents, 2);
            let row = format!(
                "chain = '{chain}', asset = '{asset}', least_amount = 0, largest_amount = '1e15', price = '{price}'"
            );
            write!(assets, "{{ {row} }},").unwrap();
        }
        format!("{text}asset = [{assets}]")
    }

    /// In hundredths of a millionth of a unit.
    fn worth(&self, changes: &BTreeMap<String, i128>) -> i128 {
        changes.iter().map(|(key, change)| self.cents[key] * change).sum()
    }

    fn worth_of(&self, deal: &Deal, transfer: &Transfer) -> i128 {
        let asset = &deal.assets[transfer.asset];
        self.cents[&format!("{}/{}", deal.chains[asset.chain].name, asset.symbol)] * transfer.amount.signed()
    }

    fn given(&self, deal: &Deal, counts: impl Fn(&Transfer) -> bool) -> i128 {
        deal.transfers().iter().filter(|transfer| counts(transfer)).map(|own| self.worth_of(deal, own)).sum()
    }

    /// Bends a deal to the owner's prices, and then here and there far away from them.
    fn bend(&self, rng: &mut Rng, mut deal: Deal) -> Deal {
        deal.delta_ms = seldom(rng, 60_000, &[1250, HOUR_MS / 6, 11 * HOUR_MS]);
        for chain in &mut deal.chains {
            let cents = self.cents[&format!("{}/{}", chain.name, chain.coin)];
            chain.coins_per_premium_unit =
                rate_at(seldom(rng, cents, &[1, 100, cents * 2, cents + 1, 100_000_000]));
        }
        let (size, priced) = (seldom(rng, 1_000_000, &[1, 1000, 1_000_000_000_000]), deal.clone());
        let transfers = match &mut deal.kind {
            Kind::TwoParty(swap) => &mut swap.transfers[..],
            Kind::Digraph(digraph) => &mut digraph.transfers[..],
            _ => &mut [],
        };
        for transfer in transfers {
            transfer.amount = Amount::new(transfer.amount.units() / 1_000_000 * size).unwrap();
            let per_mille = seldom(rng, 20, &[1, 9, 10, 300, 5_000_000]);
            transfer.premium = Decimal::new(self.worth_of(&priced, transfer) * per_mille, 11);
        }
        deal
    }
}

/// A signed deal, and all that is known of how it came about.
struct Signed<'a> {
    owner: &'a Owner,
    file: &'a DealFile,
    me: Party,
    label: String,
}

impl Signed<'_> {
    fn play(&self, script: &Script, rng: &mut Rng) -> Table<'_> {
        Table::play(&self.file.rules, &self.file.bids, self.me, script, rng)
    }

    fn assert_timely(&self, start_ms: u64) {
        let (rules, label) = (&self.file.rules, &self.label);
        let delta_ms = rules.deal().delta_ms;
        assert!(delta_ms >= self.owner.least_delta_ms, "{label}");
        let premiums = rules.contracts_of(self.me).iter().flat_map(|&contract| {
            let actions =
                rules.actions(contract).into_iter().filter(|one| one.funds() == Some(Funds::Premium));
            actions.filter_map(move |action| rules.demand(contract, action, &Signers::none()).ok())
        });
        let due =
            premiums.filter(|demand| demand.sender != Some(self.me)).map(|demand| demand.deadline).max();
        let free_ms = start_ms + delta_ms * u64::from(due.unwrap_or(rules.last_step()));
        match self.owner.free_option_ms {
            Some(longest_ms) => assert!(free_ms <= longest_ms, "{label}"),
            None => assert!(start_ms <= HOUR_MS, "{label}"),
        }
    }

    /// Returns how many of the plays locked the agent's assets in vain.
    fn assert_no_loss(&self, rng: &mut Rng) -> usize {
        let (owner, rules, me, label) = (self.owner, &self.file.rules, self.me, &self.label);
        let given = owner.given(rules.deal(), |transfer| transfer.from == me);
        let locked = owner.given(rules.deal(), |transfer| transfer.from == me && transfer.round == 0);
        let fee = owner.fee.into();
        let honest = self.play(&Script { fee, ..Script::default() }, rng).changes;
        assert!(owner.worth(&honest) * 100 >= given * owner.spread_percent, "{label}\n{honest:?}");

        let of = |contract| rules.actions(contract).into_iter().map(move |action| (contract, action));
        let calls: Vec<_> = (0..rules.sites().len()).flat_map(of).collect();
        let (trial, mut in_vain) = (Trial::new(self.file, me, label), 0);
        for _ in 0..12 {
            let mut script = trial.draw(&calls, rng);
            if !script.offline.is_empty() || script.dropped.iter().any(|dropped| dropped.0 == me) {
                self.assert_forfeits_bounded(&self.play(&script, rng), given);
                script.offline.clear();
                script.dropped.retain(|dropped| dropped.0 != me);
            }
            let table = self.play(&script, &mut rng.clone());
            let gain = owner.worth(&table.changes);
            assert!(gain >= 0, "{label}\n{script:?}\n{:?}", table.changes);
            let got_something = || table.changes.iter().any(|(key, &change)| change > 0 && self.gets(key));
            if table.locked_in_vain() && !got_something() {
                in_vain += 1;
                assert!(
                    gain * 100 >= locked * owner.least_percent,
                    "{label}\n{script:?}\n{:?}",
                    table.changes
                );
                let with_fees = self.play(&Script { fee, ..script }, rng).changes;
                assert!(owner.worth(&with_fees) >= 0, "{label}\n{with_fees:?}");
            }
        }
        in_vain
    }

    fn moves(&self, key: &str, counts: impl Fn(&earnest_core::Leg) -> bool) -> bool {
        let rules = &self.file.rules;
        let mut legs = rules.legs().iter().filter(|leg| counts(leg));
        legs.any(|leg| key.ends_with(rules.currency(leg.contract, Funds::Asset).0))
    }

    fn gets(&self, key: &str) -> bool {
        self.moves(key, |leg| leg.to == Some(self.me))
    }

    fn assert_forfeits_bounded(&self, table: &Table<'_>, given: i128) {
        for (key, change) in
            table.changes.iter().filter(|(key, _)| !self.moves(key, |leg| leg.from == self.me))
        {
            let lost = -change * self.owner.cents[key];
            assert!(lost * 100 <= given * self.owner.largest_percent, "{}\n{:?}", self.label, table.changes);
        }
    }
}

#[test]
fn no_play_of_a_signed_deal_leaves_the_agent_poorer() {
    let (mut offers, mut in_vain) = (0, 0);
    let mut signed: BTreeMap<&str, usize> = BTreeMap::new();
    for seed in 0..2500 {
        let rng = &mut Rng::with_seed(seed);
        let owner = Owner::random(rng);
        let policy = owner.policy(rng);
        let agent = desk::agent(desk::config(&policy, rng.bool()), &CHAINS, owner.fee);
        let mut file = deals::parse(&deals::generate(rng), &Options::default());
        let Ok(rules) = Rules::new(owner.bend(rng, file.rules.deal().clone())) else { continue };
        file.rules = Arc::new(rules);
        let start_ms = seldom(rng, 60_000, &[HOUR_MS, HOUR_MS + 1, 4 * HOUR_MS, 71 * HOUR_MS]);
        for me in 0..file.bids.len() {
            offers += 1;
            if desk::judge(&agent, &desk::offer(&agent, file.rules.clone(), me, start_ms)).is_ok() {
                let label = format!("seed {seed}, party {me}\n{policy}\n{:?}", file.rules.deal());
                let deal = Signed { owner: &owner, file: &file, me, label };
                deal.assert_timely(start_ms);
                in_vain += deal.assert_no_loss(rng);
                *signed.entry(file.rules.deal().kind_name()).or_default() += 1;
            }
        }
    }
    let tally = format!("{signed:?} of {offers}, {in_vain} plays in vain");
    println!("{tally}");
    assert_eq!(Vec::from_iter(signed.keys().copied()), ["broker", "multi-party", "two-party"], "{tally}");
    assert!(signed.values().all(|&count| count >= 40) && in_vain >= 100, "{tally}");
    assert!(signed.values().sum::<usize>() * 20 >= offers, "{tally}");
}
