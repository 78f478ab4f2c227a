//! A deal that is being followed.

use std::{collections::HashMap, sync::Mutex};

use earnest_core::{Deviation, History, report::Report};
use earnest_link::ChainError;
use tokio::sync::watch;

use super::store::Record;
use crate::{RunError, Session};

/// The running deals, by their number in the history.
pub(super) type LiveDeals = Mutex<HashMap<u64, watch::Receiver<Live>>>;

/// A running deal, as far as its chains have shown it.
pub(super) struct Live {
    pub(super) record: Record,
    pub(super) history: History,
    pub(super) cast: Vec<Vec<Deviation>>,
    /// The chain time up to which the history is whole.
    pub(super) now_ms: u64,
}

impl Live {
    /// The report so far, and the time from the start that it reaches.
    pub(super) fn so_far(&self) -> (Report, i64) {
        (self.history.report(&self.cast, 1), self.history.clock().since_start(self.now_ms))
    }

    /// The chain time left in the present step, unless the last deadline has passed.
    pub(super) fn to_next_deadline_ms(&self) -> Option<u64> {
        let clock = self.history.clock();
        let step = clock.step_at(self.now_ms).max(1);
        (step <= self.history.rules().last_step()).then(|| clock.end_of(step).saturating_sub(self.now_ms))
    }
}

pub(super) async fn play(mut session: Session, live: &watch::Sender<Live>) -> Result<Report, RunError> {
    while !session.is_over() {
        match session.advance().await {
            Ok(moments) => {
                for moment in moments {
                    tracing::debug!(deal = %session.agreement().id(), chain = moment.chain, "{}", moment.text);
                }
            }
            // However long a node is away, the deal is still on its chain.
            Err(RunError::Chain { error: ChainError::Unreachable(_) | ChainError::Silent, .. }) => {}
            Err(error) => return Err(error),
        }
        let now_ms = (0..session.links.len()).map(|chain| session.head(chain).map(|head| head.tip_ms)).min();
        live.send_modify(|live| {
            live.now_ms = now_ms.flatten().unwrap_or(live.now_ms);
            if live.history.entries().len() != session.history().entries().len() {
                live.history = session.history().clone();
            }
        });
    }
    Ok(session.judge().report)
}
