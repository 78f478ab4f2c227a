//! What a deal can do to one party's balances, in each chain's own coins and tokens. Fees are apart.
//!
//! Whatever the others do, the party ends in one of two ways: no balance is worse than
//! [`Balance::if_completed`], or no balance has fallen by more than its most lost.

mod holding;
mod summary;

pub use holding::Holding;
use rustc_hash::FxHashMap;
pub use summary::Summary;

pub use crate::money::risk::Role;
use crate::{
    Amount, Decimal, Party, Rules,
    money::risk::{Hazard, Letdown, Stake},
};

/// The whole price of a deal to one party.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    /// What completion means for it.
    pub role: Role,
    /// Every balance that the deal can change.
    pub balances: Vec<Balance>,
    /// For a bidder with no bid yet, the place in `balances` of what it will bid in. The bid then comes
    /// on top of that balance's `if_completed` and `most_lost_offline`.
    pub open_bid: Option<usize>,
    /// The worst that others can do to it while it complies. At any prices, it ends no poorer than if the
    /// deal completed, or than it began, or than in one of these.
    pub compensations: Vec<Compensation>,
}

/// One coin or token on one chain. Amounts are in base units.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// The chain's name.
    pub chain: String,
    /// The symbol.
    pub symbol: String,
    /// The decimals.
    pub decimals: u8,
    /// The change if the deal completes: for a seller at the reserve, and for a bidder if it wins.
    pub if_completed: i128,
    /// The furthest that it can fall otherwise, if the party complies.
    pub most_lost_online: Amount,
    /// The same if the party may also be offline at any moments, or miss any of its calls.
    pub most_lost_offline: Amount,
    /// The most of it that the party can forfeit in premiums, online or not.
    pub most_forfeited: Amount,
}

/// The premiums of a compliant party that others have let down. Each amount is in base units, and comes
/// with its place in [`Statement::balances`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compensation {
    /// Whether this is the least that it gets for locking all its assets in vain; for a bidder, in an
    /// auction that fails. At most one compensation is.
    pub locked_in_vain: bool,
    /// It forfeits all of these.
    pub forfeits: Vec<(usize, Amount)>,
    /// It is paid one of these, or a mix of them, as the others choose.
    pub paid_one_of: Vec<(usize, Amount)>,
}

impl Balance {
    /// Its name in JSON: `chain/ASSET`.
    pub fn key(&self) -> String {
        self.holding(0).key()
    }

    /// So many base units of it.
    pub fn holding(&self, units: i128) -> Holding {
        Holding::new(&self.chain, &self.symbol, Some(Decimal::new(units, self.decimals)))
    }
}

impl Statement {
    /// Whether a play kept to the statement. `change` gives the play's change to a balance, in base units.
    pub fn allows(&self, stayed_online: bool, change: impl Fn(&Balance) -> i128) -> bool {
        let most_lost = |balance: &Balance| match stayed_online {
            true => balance.most_lost_online,
            false => balance.most_lost_offline,
        };
        self.balances.iter().all(|balance| change(balance) >= balance.if_completed)
            || self.balances.iter().all(|balance| change(balance) >= -most_lost(balance).signed())
    }

    /// The statement as decimals, without the balances that a figure leaves alone.
    pub fn summary(&self) -> Summary {
        let column = |figure: fn(&Balance) -> i128, with_bid: bool| {
            let changed = self.balances.iter().filter(|balance| figure(balance) != 0);
            let bid = self.open_bid.filter(|_| with_bid).and_then(|place| self.balances.get(place));
            let bid = bid.map(|balance| Holding::new(&balance.chain, &balance.symbol, None));
            changed.map(|balance| balance.holding(figure(balance))).chain(bid).collect()
        };
        let holdings = |amounts: &[(usize, Amount)]| {
            let holding =
                |&(at, amount): &(usize, Amount)| Some(self.balances.get(at)?.holding(amount.signed()));
            amounts.iter().filter_map(holding).collect()
        };
        let in_vain = self.compensations.iter().find(|compensation| compensation.locked_in_vain);
        Summary {
            role: self.role,
            if_completed: column(|balance| balance.if_completed, true),
            most_lost_online: column(|balance| balance.most_lost_online.signed(), false),
            most_lost_offline: column(|balance| balance.most_lost_offline.signed(), true),
            in_vain_paid_one_of: in_vain.map(|case| holdings(&case.paid_one_of)).unwrap_or_default(),
            in_vain_forfeits: in_vain.map(|case| holdings(&case.forfeits)).unwrap_or_default(),
        }
    }
}

/// A party's balances while their figures are added up. An asset that is its chain's coin shares one
/// balance with the premiums there.
struct Ledger<'a> {
    rules: &'a Rules,
    balances: Vec<Balance>,
    places: FxHashMap<(usize, &'a str), usize>,
}

impl<'a> Ledger<'a> {
    fn place(&mut self, chain: usize, symbol: &'a str, decimals: u8) -> usize {
        *self.places.entry((chain, symbol)).or_insert_with(|| {
            let chain = self.rules.deal().chains[chain].name.clone();
            self.balances.push(Balance { chain, symbol: symbol.into(), decimals, ..Balance::default() });
            self.balances.len() - 1
        })
    }

    /// A stake's balance, and its amount in base units.
    fn locate(&mut self, stake: Stake) -> (usize, Amount) {
        let deal = self.rules.deal();
        match stake {
            Stake::Asset { asset, amount } => {
                let asset = &deal.assets[asset];
                (self.place(asset.chain, &asset.symbol, asset.decimals), amount)
            }
            Stake::Premium { chain, quanta } => {
                let place = self.place(chain, &deal.chains[chain].coin, deal.chains[chain].decimals);
                (place, self.rules.unit.coins(chain, quanta))
            }
        }
    }

    fn add_exchange(&mut self, gives: &[Stake], gets: &[Stake]) {
        for (stakes, sign) in [(gets, 1), (gives, -1)] {
            for &stake in stakes {
                let (place, amount) = self.locate(stake);
                let change = &mut self.balances[place].if_completed;
                *change = change.saturating_add(sign * amount.signed());
            }
        }
    }

    fn add_letdown(&mut self, letdown: &Letdown) -> Compensation {
        let mut paid = letdown.paid;
        let mut forfeits = Vec::new();
        for &(chain, mut quanta) in &letdown.forfeits {
            // What is sure to be paid on the same chain cancels out.
            if letdown.paid_on == [chain] {
                let cancelled = quanta.min(paid);
                quanta = quanta.checked_sub(cancelled).unwrap_or_default();
                paid = paid.checked_sub(cancelled).unwrap_or_default();
            }
            if quanta > Amount::ZERO {
                let (place, coins) = self.locate(Stake::Premium { chain, quanta });
                let most = &mut self.balances[place].most_lost_online;
                *most = coins.max(*most);
                forfeits.push((place, coins));
            }
        }
        let paid_on =
            letdown.paid_on.iter().map(|&chain| self.locate(Stake::Premium { chain, quanta: paid }));
        Compensation { locked_in_vain: letdown.locked_in_vain, forfeits, paid_one_of: paid_on.collect() }
    }

    /// For each balance, the most that one hazard takes of it, counting only some stakes.
    fn worst_of(&mut self, hazard: &Hazard, counts: fn(&Stake) -> bool) -> FxHashMap<usize, Amount> {
        let mut worst: FxHashMap<usize, Amount> = FxHashMap::default();
        for stakes in &hazard.0 {
            let mut lost: FxHashMap<usize, Amount> = FxHashMap::default();
            for &stake in stakes.iter().filter(|stake| counts(stake) && !stake.is_nothing()) {
                let (place, amount) = self.locate(stake);
                let sum = lost.entry(place).or_default();
                *sum = Amount::total([*sum, amount]);
                let most = worst.entry(place).or_default();
                *most = (*sum).max(*most);
            }
        }
        worst
    }

    fn add_hazard(&mut self, hazard: &Hazard) {
        for (place, amount) in self.worst_of(hazard, |_| true) {
            let most = &mut self.balances[place].most_lost_offline;
            *most = Amount::total([*most, amount]);
        }
        for (place, amount) in self.worst_of(hazard, |stake| matches!(stake, Stake::Premium { .. })) {
            let most = &mut self.balances[place].most_forfeited;
            *most = Amount::total([*most, amount]);
        }
    }
}

impl Rules {
    /// What the deal can do to a party's balances. `bid` is what it bids, if it is a bidder and has chosen.
    pub fn statement(&self, party: Party, bid: Option<Amount>) -> Statement {
        if party >= self.deal().parties.len() {
            return Statement::default();
        }
        let mut ledger = Ledger { rules: self, balances: Vec::new(), places: FxHashMap::default() };
        let exchange = self.protocol.exchange(party, bid);
        ledger.add_exchange(&exchange.gives, &exchange.gets);
        let open_bid =
            exchange.open_bid.map(|asset| ledger.locate(Stake::Asset { asset, amount: Amount::ZERO }).0);
        let letdowns = self.protocol.letdowns(party);
        let compensations = letdowns.iter().map(|letdown| ledger.add_letdown(letdown)).collect();
        for hazard in self.protocol.hazards(party, bid) {
            ledger.add_hazard(&hazard);
        }
        Statement { role: exchange.role, balances: ledger.balances, open_bid, compensations }
    }
}
