//! Holds one party's statement against the balances of many plays.

use std::collections::BTreeMap;

use earnest_core::{
    Action, Amount, ContractId, Deviation, Party,
    statement::{Balance, Compensation, Statement},
};
use earnest_dealfile::DealFile;
use fastrand::Rng;

use super::table::{Script, Table, blocks};

pub(crate) struct Trial<'a> {
    file: &'a DealFile,
    me: Party,
    label: &'a str,
    pub(crate) statement: Statement,
    /// The furthest that each balance was seen to fall, in plays that were worse than completion.
    pub(crate) lost_online: BTreeMap<String, i128>,
    pub(crate) lost_offline: BTreeMap<String, i128>,
}

/// What a compensation is worth at the worst, at these prices of each balance's base unit.
fn worth(compensation: &Compensation, prices: &[i128]) -> i128 {
    let priced = |&(place, amount): &(usize, Amount)| prices[place] * amount.signed();
    let paid = compensation.paid_one_of.iter().map(priced).min().unwrap();
    paid - compensation.forfeits.iter().map(priced).sum::<i128>()
}

impl<'a> Trial<'a> {
    pub(crate) fn new(file: &'a DealFile, me: Party, label: &'a str) -> Self {
        let statement = file.rules.statement(me, file.bids[me]);
        Self { file, me, label, statement, lost_online: BTreeMap::new(), lost_offline: BTreeMap::new() }
    }

    pub(crate) fn play(&mut self, script: &Script, rng: &mut Rng) -> BTreeMap<String, i128> {
        let table = Table::play(&self.file.rules, &self.file.bids, self.me, script, rng);
        let online = script.offline.is_empty()
            && script.dropped.iter().all(|dropped| dropped.0 != self.me)
            && script.cast.get(self.me).is_none_or(|own| own.iter().all(Deviation::is_compliant));
        let (statement, balances) = (&self.statement, &self.statement.balances);
        let change = |balance: &Balance| table.changes.get(&balance.key()).copied().unwrap_or(0);
        let case =
            || format!("{}\nparty {}\n{script:?}\n{:?}\n{statement:?}", self.label, self.me, table.changes);
        let is_listed = |key: &String| balances.iter().any(|balance| balance.key() == *key);
        assert!(table.changes.iter().all(|(key, &change)| change > 0 || is_listed(key)), "{}", case());
        assert!(statement.allows(online, change), "{}", case());
        let is_completed = balances.iter().all(|balance| change(balance) >= balance.if_completed);
        if online {
            let prices: Vec<i128> = balances.iter().map(|_| 10i128.pow(rng.u32(..4))).collect();
            let gain: i128 =
                balances.iter().zip(&prices).map(|(balance, price)| change(balance) * price).sum();
            let least = statement.compensations.iter().map(|case| worth(case, &prices)).fold(0, i128::min);
            assert!(is_completed || gain >= least, "{}", case());
            let in_vain = statement.compensations.iter().find(|case| case.locked_in_vain);
            let in_vain = in_vain.filter(|_| table.locked_in_vain() && !is_completed);
            assert!(in_vain.is_none_or(|promised| gain >= worth(promised, &prices)), "{}", case());
        }
        for (key, &change) in table.changes.iter().filter(|(_, change)| **change < 0 && !is_completed) {
            for lost in online.then_some(&mut self.lost_online).into_iter().chain([&mut self.lost_offline]) {
                let most = lost.entry(key.clone()).or_default();
                *most = (*most).max(-change);
            }
        }
        table.changes
    }

    /// Every deviation of one party at one step. The watched party may miss a step, but does not cheat.
    pub(crate) fn single_deviations(&mut self, rng: &mut Rng) {
        let rules = &self.file.rules;
        let parties = self.file.bids.len();
        for party in 0..parties {
            let mut ways = Vec::new();
            for step in rules.steps(party) {
                ways.extend([Deviation::Halt, Deviation::Stall, Deviation::Late].map(|way| way(step)));
                ways.extend((0..parties).map(Some).chain([None]).map(|toward| Deviation::Skip(step, toward)));
                if party != self.me {
                    ways.extend([Deviation::Eager(step), Deviation::Forge(step)]);
                }
            }
            if party != self.me {
                ways.extend([Deviation::DeclareLoser, Deviation::Equivocate]);
            }
            for way in ways {
                let mut cast = vec![Vec::new(); parties];
                cast[party].push(way);
                self.play(&Script { cast, ..Script::default() }, rng);
            }
        }
    }

    /// Plays against coalitions that drop calls and force others. In half the plays the party is not online.
    pub(crate) fn coalitions(&mut self, plays: usize, rng: &mut Rng) {
        let rules = &self.file.rules;
        let of = |contract| rules.actions(contract).into_iter().map(move |action| (contract, action));
        let calls: Vec<(ContractId, Action)> = (0..rules.sites().len()).flat_map(of).collect();
        for _ in 0..plays {
            let script = self.draw(&calls, rng);
            self.play(&script, rng);
        }
    }

    pub(crate) fn draw(&self, calls: &[(ContractId, Action)], rng: &mut Rng) -> Script {
        let rules = &self.file.rules;
        let mut script = Script { cast: vec![Vec::new(); self.file.bids.len()], ..Script::default() };
        let others = || (0..self.file.bids.len()).filter(|&party| party != self.me);
        for party in others().filter(|_| rng.u8(..8) == 0).collect::<Vec<_>>() {
            script.cast[party].push(Deviation::Random(rng.u64(..)));
        }
        // Most is at stake once all premiums are in, so those are seldom withheld.
        let (withheld_percent, forced_percent) = (rng.u8(..70), [0, 30, 100][rng.usize(..3)]);
        let misses_percent = [0, 0, 0, 10, 40][rng.usize(..5)];
        for &(contract, action) in calls {
            let is_late_call = matches!(
                action,
                Action::Transfer { .. } | Action::Reveal { .. } | Action::Lock { .. } | Action::Open { .. }
            );
            let rarity = if is_late_call { 100 } else { 100 * calls.len() / 2 };
            if rng.usize(..rarity) < withheld_percent.into() {
                script.dropped.extend(others().map(|party| (party, contract, action)));
                if rng.u8(..4) == 0 {
                    script.forced.push((rng.u32(..blocks(rules)), contract, action));
                }
            } else if rng.u8(..100) < forced_percent {
                script.forced.push((0, contract, action));
            }
            if rng.usize(..rarity) < misses_percent {
                script.dropped.push((self.me, contract, action));
            }
        }
        for _ in 0..[0, 0, 0, 1, 2][rng.usize(..5)] {
            let from = rng.u32(..blocks(rules));
            script.offline.push(from..from + rng.u32(1..blocks(rules)));
        }
        script
    }
}
