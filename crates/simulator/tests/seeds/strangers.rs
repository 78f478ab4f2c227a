//! Strangers who flood the subject's policy just before a peer makes it a fair offer.
//!
//! They offer good prices, and none ever escrows: some leave a premium, which comes back, and the others nothing.
//! Together they may hold only their share of the subject's places, of its cap and of each balance.

use earnest_proto::agent::v1::{self as api, Phase};
use fastrand::Rng;

use crate::{
    judge::Failure,
    plan::{Conduct, Deal, Kind, MINUTE, Means, Network, Plan, SUBJECT, chance, pick},
    run::Run,
    story,
    user::Affair,
};

/// The subject's `max_live_deals` in a flood, of which strangers may have a third.
pub const PLACES: usize = 9;
/// Its `largest_exposure`, in dollars. Half of it is enough for the peer's deal.
pub const CAP_DOLLARS: u64 = 100_000;
/// The policy's default `least_amount`, in dollars.
const LEAST_DOLLARS: u64 = 450;
const STRANGERS: usize = 2;
/// A deposit frees a place among the offers that nobody has backed, so they come back for more.
const WAVES: usize = 2;

impl Plan {
    /// Has some runs begin with a flood.
    pub fn choose_flood(&mut self, rng: &mut Rng) {
        let is_open = self.has_policy && self.means == Means::Ample && self.deals.len() == 1;
        if !is_open || self.deals[0].kind != Kind::Swap || self.deals[0].delta_ms < MINUTE || !chance(rng, 35)
        {
            return;
        }
        let (first, peers) = (self.parties(), &mut self.deals[0]);
        (peers.conduct, peers.tactic, peers.proposer) = (Conduct::Fair, None, 1 - peers.subject);
        let (peers, backing) = (peers.clone(), pick(rng, &[0, 50, 100]));
        let (usual_percent, [wanted, offered]) =
            (pick(rng, &[30, 90]), [peers.subject, peers.proposer].map(|place| peers.gives[place].0));
        for number in 0..WAVES * STRANGERS * 2 {
            let is_dust = chance(rng, 25);
            let dollars = if is_dust { LEAST_DOLLARS * 2 / 3 } else { peers.dollars * usual_percent / 100 };
            let halt = if chance(rng, backing) { "halt@escrow" } else { "halt@premium" };
            // The stranger leads, so it is the first to deposit and the first to escrow.
            let gives = [(offered, dollars * 3 / 2), (wanted, dollars)];
            self.flood.push(Deal {
                parties: vec![first + number % STRANGERS, SUBJECT],
                gives: gives.map(|(holding, dollars)| (holding, self.asset(holding).worth(dollars))).into(),
                conduct: Conduct::Deviates(0, halt.into()),
                premium_percent: 5,
                subject: 1,
                proposer: 0,
                dollars,
                ..peers.clone()
            });
        }
    }

    pub fn strangers(&self) -> usize {
        self.flood.len().min(STRANGERS)
    }
}

impl Run {
    fn summary_of(&mut self, affair: &Affair) -> api::Summary {
        let request = api::GetDealRequest { id: affair.agreement.id().to_string() };
        let found = self.ask(SUBJECT, |mut port| async move { port.agent.get_deal(request).await });
        found.ok().and_then(|found| found.details?.summary).unwrap_or_default()
    }

    /// Plays the flood, and returns the deals that the strangers hold when they go.
    pub fn flood(&mut self) -> Result<Vec<Affair>, Failure> {
        let (offers, mut made) = (self.plan.flood.clone(), Vec::new());
        let strangers: Vec<_> =
            offers[..self.plan.strangers()].iter().map(|offer| offer.parties[0]).collect();
        for &stranger in &strangers {
            self.start(stranger)?;
        }
        for wave in offers.chunks(STRANGERS * 2) {
            self.await_readiness(&[&strangers[..], &[SUBJECT]].concat())?;
            for offer in wave {
                if let Err(why) = self.propose(offer) {
                    story::note("refusal", format_args!("{why}"));
                }
                (0..8).for_each(|_| _ = self.slice());
            }
            self.read_statements();
            // No mishap begins while no deal is known.
            let offered = std::mem::take(&mut self.affairs);
            for affair in &offered {
                let summary = self.summary_of(affair);
                story::note(
                    "offer",
                    format_args!("${}: {:?} {}", affair.deal.dollars, summary.phase(), summary.problem),
                );
            }
            made.extend(offered);
            let has_bitcoin = self.plan.networks.contains(&Network::Bitcoin);
            self.stir();
            self.pass(if has_bitcoin { 150 * MINUTE } else { 30 * MINUTE })?;
        }
        strangers.iter().for_each(|&stranger| self.processes[stranger] = None);
        made.retain(|affair| matches!(self.summary_of(affair).phase(), Phase::Signed | Phase::Active));
        if !made.is_empty() {
            story::note("flood", format_args!("strangers hold {} deals", made.len()));
            self.judge_share(&made).map_err(|what| Failure::Other(format!("strangers hold {what}")))?;
        }
        Ok(made)
    }

    fn judge_share(&mut self, held: &[Affair]) -> Result<(), String> {
        let dollars: Vec<u64> = held.iter().map(|affair| affair.deal.dollars).collect();
        if dollars.iter().any(|&size| size < LEAST_DOLLARS) {
            return Err("a deal for dust".into());
        }
        if held.len() > PLACES / 3 {
            return Err(format!("{} of {PLACES} places", held.len()));
        }
        let total: u64 = dollars.iter().sum();
        if held.len() > 1 && total > CAP_DOLLARS / 2 {
            return Err(format!("${total} of a cap of ${CAP_DOLLARS}"));
        }
        // No offer is for more than an eighth of a balance, so only needlessly large coins can make it half.
        let balances = self.balances();
        match self.reserved()?.into_iter().find(|(holding, units)| *units > balances[holding] / 2) {
            Some((holding, units)) => {
                Err(format!("{units} of the {} units of {holding:?}", balances[&holding]))
            }
            None => Ok(()),
        }
    }
}
