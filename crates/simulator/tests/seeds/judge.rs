//! Holds the subject's balances, as the models have them, to the statements that its agent gave its user.

use std::collections::BTreeMap;

use earnest_proto::agent::v1 as api;

use crate::{
    plan::{Conduct, Deal, Holding, Kind, MINUTE, Network, SUBJECT},
    run::Run,
    story,
    user::Affair,
};

/// In a calm market no transaction pays more than so many times the highest going rate.
const CALM_FACTOR: u128 = 4;
/// What a payment may cost in fees, in dollars.
const PAYMENT_DOLLARS: u64 = 250;

/// What went wrong.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The subject is worse off than it was told that it could be.
    Lost(String),
    Other(String),
}

/// What the subject may lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standard {
    /// What the statement says of staying online.
    Online,
    /// That and its premiums, and no asset.
    PremiumsOnly,
    /// What the statement says of going offline.
    Offline,
}

/// What the mishaps so far excuse.
#[derive(Debug)]
pub struct Terms {
    pub standard: Standard,
    /// Whether a deal may fail although all play fair.
    pub may_abort: bool,
    pub has_forgotten: bool,
    /// Whether nothing has called for more than the going rate.
    pub is_calm: bool,
    /// Whether its assets too may be lost, once its health has told its user to add money.
    pub is_excused_if_unhealthy: bool,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            standard: Standard::Online,
            may_abort: false,
            has_forgotten: false,
            is_calm: true,
            is_excused_if_unhealthy: false,
        }
    }
}

impl Terms {
    pub fn lower_to(&mut self, standard: Standard) {
        self.standard = self.standard.max(standard);
        self.may_abort = true;
    }
}

/// Signed amounts, in base units.
pub type Amounts = BTreeMap<Holding, i128>;

fn plus(one: &Amounts, other: &Amounts, sign: i128) -> Amounts {
    let mut sum = one.clone();
    other.iter().for_each(|(holding, units)| *sum.entry(*holding).or_default() += sign * units);
    sum
}

impl Run {
    pub fn balances(&self) -> Amounts {
        let world = self.world.get();
        let balance =
            |holding: Holding| (holding, world.chains[holding.0].balance(SUBJECT, holding.1) as i128);
        self.plan.holdings().into_iter().map(balance).collect()
    }

    /// A figure with no amount has no bound.
    fn read(&self, holdings: &[api::Holding]) -> Amounts {
        holdings.iter().fold(Amounts::new(), |sum, own| {
            let holding = self.plan.holding_named(&own.chain, &own.asset);
            let units =
                if own.amount.is_empty() { 1 << 100 } else { self.plan.asset(holding).units(&own.amount) };
            plus(&sum, &[(holding, units)].into(), 1)
        })
    }

    fn text(&self, amounts: &Amounts) -> String {
        let text = |(&holding, &units): (&Holding, &i128)| {
            let (asset, sign) = (self.plan.asset(holding), if units < 0 { '-' } else { '+' });
            let chain = self.plan.networks[holding.0].name();
            format!("{sign}{} {} on {chain}", asset.text(units.unsigned_abs()), asset.symbol)
        };
        let texts: Vec<_> = amounts.iter().filter(|(_, units)| **units != 0).map(text).collect();
        format!("[{}]", texts.join(", "))
    }

    /// Whether a block shows that the subject has put in what it gives.
    pub fn has_escrowed(&self, affair: &Affair) -> bool {
        let ((chain, asset), mut units) = affair.deal.gives[affair.deal.subject];
        if affair.deal.kind == Kind::SealedAuction && affair.deal.subject > 0 {
            units = self.plan.asset((chain, asset)).worth(affair.deal.dollars * 2);
        }
        let mut locked =
            self.world.get().chains[chain].spendings(SUBJECT).into_iter().flat_map(|own| own.locked);
        locked.any(|own| own.0 == asset && (units..units / 100 * 105).contains(&own.1))
    }

    /// A call of the last moment is in time, unless something holds it up. A rival with several calls due keeps back
    /// all but one for too long.
    fn is_played_fairly(&self, deal: &Deal) -> bool {
        let is_punctual = !self.mishaps.has_begun() && !self.plan.networks.contains(&Network::Bitcoin);
        match (&deal.conduct, deal.kind) {
            (Conduct::Fair, _) => true,
            (Conduct::Lurks(..), Kind::Swap) | (Conduct::Lurks(1.., 0), Kind::Auction) => is_punctual,
            _ => false,
        }
    }

    /// The least changes that each way for a deal to end may leave.
    fn endings(&self, affair: &Affair) -> Vec<Amounts> {
        let (Some(statement), deal) = (&affair.statement, &affair.deal) else { return vec![Amounts::new()] };
        let mut completed = self.read(&statement.if_completed);
        let is_outbid = || deal.subject > 0 && deal.gives[3 - deal.subject].1 > deal.gives[deal.subject].1;
        if affair.is_signed_by_all && self.is_played_fairly(deal) && !self.terms.may_abort {
            if deal.kind == Kind::Auction && deal.subject == 0 {
                completed.insert(deal.gives[1].0, deal.gives[1].1.max(deal.gives[2].1) as i128);
            }
            return vec![if deal.kind.is_auction() && is_outbid() { Amounts::new() } else { completed }];
        }
        let lost = plus(&Amounts::new(), &self.read(&statement.most_lost_online), -1);
        let otherwise = match self.terms.standard {
            Standard::Online if deal.kind == Kind::Swap && self.has_escrowed(affair) => {
                // It is paid for an asset that was locked in vain.
                let figures = affair.agreement.rules.statement(deal.subject, None);
                let paid = figures.compensations.iter().find(|case| case.locked_in_vain).map(|case| {
                    let amounts = |(place, amount): &(usize, earnest_core::Amount)| {
                        let balance = &figures.balances[*place];
                        (self.plan.holding_named(&balance.chain, &balance.symbol), amount.signed())
                    };
                    case.paid_one_of.iter().map(|one| plus(&lost, &[amounts(one)].into(), 1)).collect()
                });
                paid.unwrap_or_else(|| vec![lost])
            }
            // A premium is forfeit only by one who walks away. On Bitcoin a late call can take it too.
            Standard::Online
                if deal.kind == Kind::Swap
                    && !self.terms.may_abort
                    && !self.plan.networks.contains(&Network::Bitcoin) =>
            {
                vec![Amounts::new()]
            }
            Standard::Online => vec![lost],
            Standard::PremiumsOnly => vec![plus(&lost, &self.read(&statement.deposits), -1)],
            Standard::Offline => vec![plus(&Amounts::new(), &self.read(&statement.most_lost_offline), -1)],
        };
        // One that has forgotten a deal may collect its asset, and still be too late for a premium.
        let forfeits = if self.terms.standard == Standard::Online {
            Amounts::new()
        } else {
            self.read(&statement.deposits)
        };
        otherwise.into_iter().chain([plus(&completed, &forfeits, -1)]).collect()
    }

    /// What has gone to payees, each of whom must have been paid once.
    fn judge_payments(&self) -> Result<Amounts, Failure> {
        let mut total = Amounts::new();
        for (number, payment) in self.payments.iter().enumerate() {
            let paid = self.world.get().chains[payment.holding.0].paid(number, payment.holding.1);
            match payment.units {
                Some(units) if paid > units => return Err(Failure::Lost("a payee was paid twice".into())),
                Some(units) if (1..units).contains(&paid) => {
                    return Err(Failure::Lost("a payee got too little".into()));
                }
                _ if paid == 0 && payment.is_promised && !self.terms.has_forgotten => {
                    return Err(Failure::Other("a payment that had gone out was never made".into()));
                }
                _ => *total.entry(payment.holding).or_default() += paid as i128,
            }
        }
        Ok(total)
    }

    fn judge_fees(&self, fees: &Amounts) -> Result<(), Failure> {
        let stated = self.affairs.iter().filter_map(|affair| affair.statement.as_ref());
        let mut most = stated.fold(Amounts::new(), |sum, own| plus(&sum, &self.read(&own.most_fees), 1));
        for coin in self.payments.iter().map(|payment| (payment.holding.0, 0)) {
            *most.entry(coin).or_default() += self.plan.asset(coin).worth(PAYMENT_DOLLARS) as i128;
        }
        if plus(&most, fees, -1).values().any(|left| *left < 0) {
            let (paid, most) = (self.text(fees), self.text(&most));
            return Err(Failure::Lost(format!("its fees came to {paid}, and it was told of at most {most}")));
        }
        // Waste at the going rate, such as calls that revert, shows only in the total.
        let is_plain = self.affairs.iter().all(|affair| affair.deal.conduct == Conduct::Fair);
        if is_plain && self.payments.is_empty() && !self.mishaps.has_begun() {
            let stated = self.affairs.iter().filter_map(|affair| affair.statement.as_ref());
            let usual = stated.fold(Amounts::new(), |sum, own| plus(&sum, &self.read(&own.usual_fees), 1));
            if plus(fees, &usual, -(CALM_FACTOR as i128)).values().any(|over| *over > 0) {
                let (paid, usual) = (self.text(fees), self.text(&usual));
                return Err(Failure::Lost(format!(
                    "its fees came to {paid}, and {usual} was said to be usual"
                )));
            }
        }
        for chain in self.world.get().chains.iter().filter(|_| self.terms.is_calm) {
            let highest = chain.spendings(SUBJECT).iter().map(|own| own.rate).max().unwrap_or(0);
            if highest > chain.highest_rate * CALM_FACTOR {
                let (name, going) = (chain.network.name(), chain.highest_rate);
                return Err(Failure::Lost(format!(
                    "on {name} it bid {highest}, and the rate never passed {going}"
                )));
            }
        }
        Ok(())
    }

    /// All else is held to the statement, so one that promised too little would let anything pass.
    fn judge_statement(&self, affair: &Affair) -> Result<(), String> {
        let (Some(statement), deal) = (&affair.statement, &affair.deal) else { return Ok(()) };
        if !affair.is_signed_by_all {
            return Ok(());
        }
        let lost = self.read(&statement.most_lost_online);
        let is_asset = |(&holding, &units): (&Holding, &i128)| {
            units > self.plan.asset(holding).worth(deal.dollars / 4) as i128
        };
        if lost.iter().any(is_asset) {
            return Err(format!("that it may lose {} while online", self.text(&lost)));
        }
        if statement.longest_absence_ms + MINUTE < deal.delta_ms / 4 {
            return Err(format!("that it may be away for only {} ms", statement.longest_absence_ms));
        }
        if deal.kind.is_auction() {
            return Ok(());
        }
        let giver = (deal.subject + deal.gives.len() - 1) % deal.gives.len();
        let [gives, gets] = [deal.subject, giver]
            .map(|place| Amounts::from([(deal.gives[place].0, deal.gives[place].1 as i128)]));
        let completed = self.read(&statement.if_completed);
        if plus(&completed, &plus(&gets, &gives, -1), -1).values().any(|left| *left != 0) {
            return Err(format!("that the deal comes to {}", self.text(&completed)));
        }
        Ok(())
    }

    pub fn judge(&self, before: &Amounts) -> Result<(), Failure> {
        for affair in &self.affairs {
            self.judge_statement(affair).map_err(|what| Failure::Other(format!("it was told {what}")))?;
        }
        let fees_on = |chain: usize| {
            self.world.get().chains[chain].spendings(SUBJECT).iter().map(|own| own.fee).sum::<u128>()
        };
        let fees: Amounts = (0..2).map(|chain| ((chain, 0), fees_on(chain) as i128)).collect();
        let apart = plus(&fees, &self.judge_payments()?, 1);
        let changes = plus(&plus(&self.balances(), before, -1), &apart, 1);
        let standard = match self.terms.standard {
            Standard::Online => "judged as online",
            Standard::PremiumsOnly => "judged as keeping its assets",
            Standard::Offline => "judged as offline",
        };
        story::note(standard, format_args!("{}, and fees of {}", self.text(&changes), self.text(&fees)));
        if self.affairs.iter().any(|affair| self.has_escrowed(affair)) {
            story::note("escrow", format_args!("it had an asset at stake"));
        }
        let least = self.affairs.iter().fold(vec![Amounts::new()], |sums, affair| {
            let endings = self.endings(affair);
            sums.iter().flat_map(|sum| endings.iter().map(|ending| plus(sum, ending, 1))).collect()
        });
        if !least.iter().any(|least| plus(&changes, least, -1).values().all(|over| *over >= 0)) {
            let allowed: Vec<_> = least.iter().map(|least| self.text(least)).collect();
            let (changes, allowed) = (self.text(&changes), allowed.join(" or "));
            return Err(Failure::Lost(format!("it ended at {changes}, and was promised {allowed}")));
        }
        self.judge_fees(&fees)
    }
}
