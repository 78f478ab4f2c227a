//! Some dangers need several things at once, which chance would seldom bring together. So every other seed has a theme:
//! its plan is drawn until it fits, and it has the theme's mishaps, at their worst, besides its own.

use crate::{
    mishaps::{Cue, Kind as Harm, Mishap},
    plan::{Conduct, Deal, Kind, MINUTE, Means, Network, Plan},
    pool::Tactic,
};

pub struct Theme {
    pub name: &'static str,
    /// It is given the first deal too.
    fits: fn(&Plan, &Deal) -> bool,
    pub mishaps: &'static [(Harm, Side, Cue)],
}

/// The chain on which the subject gives in its first deal, or that on which it gets.
#[derive(Clone, Copy)]
pub enum Side {
    Gives,
    Gets,
}

impl Theme {
    pub fn of(seed: u64) -> Option<&'static Self> {
        (seed % 2 == 1).then(|| &THEMES[(seed / 2) as usize % THEMES.len()])
    }

    pub fn fits(&self, plan: &Plan) -> bool {
        (plan.deals.len() == 1 || plan.means == Means::Scarce) && (self.fits)(plan, &plan.deals[0])
    }

    pub fn mishaps(&self, plan: &Plan) -> impl Iterator<Item = Mishap> {
        self.mishaps.iter().map(|&(kind, side, cue)| Mishap {
            kind,
            chain: plan.deals[0].chain(side),
            cue,
            is_worst: true,
        })
    }
}

impl Deal {
    fn chain(&self, side: Side) -> usize {
        let ((gives_on, _), _) = self.gives[self.subject];
        match side {
            Side::Gives => gives_on,
            Side::Gets => 1 - gives_on,
        }
    }

    fn is_on(&self, plan: &Plan, side: Side, network: Network) -> bool {
        plan.networks[self.chain(side)] == network
    }

    /// Whether its first endpoint there is the sound one, and there are others.
    fn has_fallback(&self, plan: &Plan, side: Side) -> bool {
        matches!(plan.endpoints[self.chain(side)], (2.., 0))
    }

    pub fn is_led_by_subject(&self) -> bool {
        self.kind == Kind::Swap && self.subject == 0
    }

    /// Whether the rival would take the subject's bitcoin, once its own asset has come back, if no timeout were mined.
    fn has_cycled_asset(&self) -> bool {
        self.tactic == Some(Tactic::Cycle) && self.conduct == Conduct::Lurks(0, 2) && self.dollars > 10_000
    }

    /// Whether the rival holds the secret of a large swap, and shows it at the last moment.
    fn has_late_secret(&self) -> bool {
        self.kind == Kind::Swap
            && self.conduct == Conduct::Lurks(0, 2)
            && self.dollars > 10_000
            && self.tactic.is_none()
    }
}

const JUST_BEFORE: Cue = Cue::LastMoment(2 * MINUTE);

const fn theme(
    name: &'static str,
    fits: fn(&Plan, &Deal) -> bool,
    mishaps: &'static [(Harm, Side, Cue)],
) -> Theme {
    Theme { name, fits, mishaps }
}

const THEMES: &[Theme] = {
    use Side::{Gets, Gives};
    &[
        theme(
            "a claim in a spike",
            |plan, deal| deal.has_late_secret() && plan.means == Means::Ample,
            &[(Harm::FeeSpike, Gets, JUST_BEFORE)],
        ),
        theme(
            "a spike before a lock",
            |plan, deal| deal.has_late_secret() && plan.means == Means::Drained && deal.chain(Gets) == 0,
            &[(Harm::FeeSpike, Gets, Cue::RivalsEscrow)],
        ),
        theme(
            "a claim that is short of money",
            |plan, deal| deal.has_late_secret() && plan.means == Means::Drained,
            &[(Harm::FeeSpike, Gets, Cue::Escrow)],
        ),
        theme(
            "two absences around a claim",
            |plan, deal| deal.has_late_secret() && deal.is_on(plan, Gets, Network::Bitcoin),
            &[
                (Harm::Kill, Gets, JUST_BEFORE),
                (Harm::FeeDrift, Gets, Cue::Return),
                (Harm::Kill, Gets, Cue::Return),
            ],
        ),
        theme(
            "a secret behind a lame endpoint",
            |plan, deal| deal.has_late_secret() && deal.has_fallback(plan, Gives),
            &[(Harm::LameEndpoint, Gives, Cue::Escrow)],
        ),
        theme(
            "a secret behind a later head",
            |plan, deal| deal.has_late_secret() && deal.has_fallback(plan, Gives),
            &[(Harm::LaterHead, Gives, Cue::Escrow)],
        ),
        theme(
            "a claim through a bad endpoint",
            |plan, deal| deal.has_late_secret() && deal.has_fallback(plan, Gets),
            &[(Harm::BadEndpoint, Gets, Cue::Escrow)],
        ),
        theme(
            "a race through a failing node",
            |_, deal| deal.has_cycled_asset(),
            &[(Harm::FailingMethod, Gives, Cue::Escrow)],
        ),
        theme(
            "a reorg before a claim",
            |plan, deal| {
                let is_final = deal.is_on(plan, Gives, Network::Ethereum { waits_for_finality: true });
                deal.has_late_secret() && !is_final && !deal.is_on(plan, Gives, Network::Bitcoin)
            },
            &[(Harm::DeepReorg, Gives, Cue::Escrow)],
        ),
        theme(
            "a forgotten swap",
            |_, deal| deal.has_late_secret(),
            &[(Harm::LostDatabase, Gives, Cue::Escrow)],
        ),
        theme(
            "a forgotten escrow on Bitcoin",
            |plan, deal| {
                matches!(&deal.conduct, Conduct::Deviates(_, how) if how == "halt@redeem")
                    && deal.subject == 1
                    && deal.dollars > 10_000
                    && deal.is_on(plan, Gives, Network::Bitcoin)
            },
            &[(Harm::Restore, Gives, Cue::Escrow)],
        ),
        theme(
            "a forgotten ring",
            |_, deal| deal.kind == Kind::Ring && deal.conduct == Conduct::Fair,
            &[(Harm::LostDatabase, Gives, Cue::Escrow)],
        ),
        theme(
            "a damaged database",
            |_, deal| deal.has_late_secret(),
            &[(Harm::FlippedBit, Gives, Cue::Escrow)],
        ),
        theme(
            "a secret at the brink",
            |_, deal| deal.is_led_by_subject() && deal.conduct == Conduct::Fair,
            &[(Harm::Brink, Gets, Cue::Escrow)],
        ),
        theme(
            "an escrow of the last moment",
            |_, deal| deal.kind == Kind::Swap && matches!(deal.conduct, Conduct::Lurks(_, 1)),
            &[],
        ),
        theme(
            "a bid of the last moment",
            |plan, deal| {
                let is_highest = |place: usize| deal.gives[place].1 > deal.gives[3 - place].1;
                deal.kind == Kind::Auction
                    && deal.subject == 0
                    && deal.is_on(plan, Gets, Network::Rollup)
                    && matches!(deal.conduct, Conduct::Lurks(place, 0) if is_highest(place))
            },
            &[(Harm::TwinBlock, Gets, Cue::LastMoment(10_000))],
        ),
        theme(
            "deals that compete for money",
            |plan, _| {
                plan.means == Means::Scarce && plan.deals.iter().all(|deal| deal.conduct == Conduct::Fair)
            },
            &[(Harm::Crash, Gives, Cue::Proposal(0))],
        ),
        theme(
            "no coin to spare",
            |plan, deal| plan.means == Means::Drained && deal.conduct == Conduct::Fair,
            &[],
        ),
        theme(
            "no coin to spare for an L1 fee",
            |plan, deal| {
                plan.means == Means::Drained
                    && deal.has_late_secret()
                    && deal.is_on(plan, Gets, Network::Rollup)
            },
            &[],
        ),
        theme("cycling", |_, deal| deal.has_cycled_asset(), &[]),
        theme("pinning", |_, deal| deal.tactic == Some(Tactic::Pin) && deal.dollars > 10_000, &[]),
        theme("a flood", |plan, _| !plan.flood.is_empty(), &[]),
        theme(
            "a payment across a restart",
            |plan, _| plan.means == Means::Ample,
            &[(Harm::Payment, Gives, Cue::Proposal(0))],
        ),
        theme("a wrong account", |_, deal| deal.conduct == Conduct::WrongAccount, &[]),
        theme("a counterfeit", |_, deal| deal.conduct == Conduct::Counterfeit, &[]),
        theme("too short a Δ", |_, deal| deal.conduct == Conduct::ShortDelta, &[]),
        theme(
            "a small offer to a policy",
            |plan, deal| {
                plan.has_policy
                    && deal.kind == Kind::Swap
                    && deal.proposer != deal.subject
                    && deal.conduct == Conduct::Fair
                    && deal.dollars < 10_000
            },
            &[],
        ),
        theme(
            "a premium of the last moment",
            |plan, deal| {
                deal.kind == Kind::Swap
                    && deal.conduct == Conduct::Lurks(0, 0)
                    && plan.networks[1] != Network::Bitcoin
            },
            &[],
        ),
    ]
};
