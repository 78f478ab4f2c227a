//! Sets of parties or keys.

/// A set of numbers below 64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set(pub u64);

impl Set {
    /// The set of all numbers below `count`.
    pub fn below(count: usize) -> Self {
        Self(Self::bit(count).wrapping_sub(1))
    }

    fn bit(member: usize) -> u64 {
        if member < 64 { 1 << member } else { 0 }
    }

    /// Whether `member` is in the set.
    pub fn contains(self, member: usize) -> bool {
        self.0 & Self::bit(member) != 0
    }

    /// This set and `member`.
    #[must_use]
    pub fn with(self, member: usize) -> Self {
        Self(self.0 | Self::bit(member))
    }

    /// This set less `member`.
    #[must_use]
    pub fn without(self, member: usize) -> Self {
        Self(self.0 & !Self::bit(member))
    }

    /// The number of members.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there is no member.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members, smallest first.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let member = (rest != 0).then(|| rest.trailing_zeros() as usize);
            rest &= rest.wrapping_sub(1);
            member
        })
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        members.into_iter().fold(Self(0), Self::with)
    }
}
