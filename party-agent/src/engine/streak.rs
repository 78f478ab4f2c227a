//! Requests of one kind that a node has failed in a row, while its stream may look sound.

use earnest_link::ChainError;

/// Fewer are no more than a hiccup.
const TELLING: u32 = 3;

#[derive(Default)]
pub(crate) struct Streak {
    failures: u32,
    /// The last of them, with its moment by the monotonic clock.
    last: Option<(u64, ChainError)>,
}

impl Streak {
    pub(crate) fn note<T>(&mut self, result: &Result<T, ChainError>, now_ms: u64) {
        self.last = result.as_ref().err().map(|error| (now_ms, error.clone()));
        self.failures = if result.is_ok() { 0 } else { self.failures.saturating_add(1) };
    }

    /// The last failure, if there have been enough and it is no older than this. No request may follow to end them.
    pub(crate) fn failure_since(&self, since_ms: u64) -> Option<&ChainError> {
        let (at_ms, error) = self.last.as_ref()?;
        (self.failures >= TELLING && *at_ms >= since_ms).then_some(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_three_in_a_row_and_ends_with_a_success_or_with_time() {
        let mut streak = Streak::default();
        let told = [false, false, true, false, false, false, true].map(|is_ok| {
            streak.note(&if is_ok { Ok(()) } else { Err(ChainError::Silent) }, 10);
            assert!(streak.failure_since(11).is_none());
            streak.failure_since(10).is_some()
        });
        assert_eq!(told, [false, false, false, false, false, true, false]);
    }
}
