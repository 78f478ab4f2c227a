//! A price that moves.

use fastrand::Rng;

#[derive(Clone, Debug)]
pub(crate) struct Price {
    pub(crate) now: u128,
    /// The least and the most that it wanders to.
    bounds: Option<(u128, u128)>,
}

impl Price {
    pub(crate) fn steady(now: u128) -> Self {
        Self { now, bounds: None }
    }

    pub(crate) fn wander(&mut self, low: u128, high: u128) {
        self.bounds = Some((low, high.max(low)));
    }

    pub(crate) fn wanders(&self) -> bool {
        self.bounds.is_some()
    }

    /// Moves by at most an eighth, or by one. Outside its bounds it moves towards them.
    pub(crate) fn step(&mut self, rng: &mut Rng) {
        let Some((low, high)) = self.bounds else { return };
        let most = (self.now / 8).max(1);
        self.now = if self.now < low {
            self.now.saturating_add(most).min(high)
        } else if self.now > high {
            (self.now - most).max(low)
        } else {
            rng.u128(self.now.saturating_sub(most)..=self.now.saturating_add(most)).clamp(low, high)
        };
    }
}
