//! How far a transaction has got towards a pool, and whether it may still be sent.

/// The latest times of the chain's head at which a secret may go out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cutoff {
    /// While nobody else has it.
    pub(crate) first_ms: u64,
    /// Once it may be out.
    pub(crate) last_ms: u64,
}

impl Cutoff {
    /// Whether the secret has not been out before.
    pub(crate) fn guards_secret(self) -> bool {
        self.first_ms < self.last_ms
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    #[default]
    Unsent,
    /// A request got no answer.
    Unsure,
    Pooled,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Delivery {
    pub(crate) cutoff: Option<Cutoff>,
    pub(crate) stage: Stage,
}

impl Delivery {
    pub(crate) fn new(cutoff: Option<Cutoff>) -> Self {
        Self { cutoff, stage: Stage::Unsent }
    }

    pub(crate) fn may_have_arrived(&self) -> bool {
        self.stage > Stage::Unsent
    }

    /// The time that the head must not have passed just before the next attempt, if that matters.
    pub(crate) fn send_by_ms(&self) -> Option<u64> {
        match self.stage {
            Stage::Unsent => self.cutoff.map(|cutoff| cutoff.first_ms),
            Stage::Unsure => self.cutoff.map(|cutoff| cutoff.last_ms),
            Stage::Pooled => None,
        }
    }
}
