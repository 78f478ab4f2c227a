//! The worst case for the taker: in every deal, the maker stalls each call to the same last block.
//!
//! Time stands still while the maker sends those calls, since no real party could land so many at once. From
//! the moment at which their block is asked for, blocks follow the wall clock, and the taker has Δ to answer.
//! Once it has answered in every deal, time skips to the maker's next call.

use std::{cell::Cell, time::Duration};

use earnest_core::Step;
use tokio::time::Instant;

use crate::{
    BenchError,
    market::{MAKER, Market},
    witness::{STEPS, Witness},
};

/// The deals' clock, in blocks.
#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    pub(crate) block_ms: u64,
    pub(crate) start_height: u64,
    pub(crate) step_blocks: u64,
}

impl Schedule {
    pub(crate) fn last_block(self, step: Step) -> u64 {
        self.start_height + u64::from(step) * self.step_blocks
    }
}

/// What the chains showed.
#[derive(Default)]
pub(crate) struct Played {
    pub(crate) stalled_calls: usize,
    /// The stalled calls that the taker did not answer in time.
    pub(crate) unanswered: usize,
    pub(crate) slowest_answer_ms: u64,
    pub(crate) completed: usize,
}

/// Makes the last block of the maker's step, and then blocks by the wall clock until the taker is done or late.
async fn race(
    market: &Market<'_>,
    witness: &mut Witness,
    schedule: Schedule,
    step: Step,
) -> Result<(), BenchError> {
    let (stalled_at, deadline) = (schedule.last_block(step), schedule.last_block(step + 1));
    let is_over = Cell::new(false);
    let pacing = async {
        let (began, mut made) = (Instant::now(), 0);
        market.make_blocks(1, false).await?;
        while !is_over.get() && made < schedule.step_blocks {
            tokio::time::sleep_until(began + Duration::from_millis((made + 1) * schedule.block_ms)).await;
            // Calls that have waited for a late block go in the one that is due, even if that is past the deadline.
            let due = began.elapsed().as_millis() as u64 / schedule.block_ms;
            let due = due.clamp(made + 1, schedule.step_blocks + 1);
            market.make_blocks(due - made, true).await?;
            made = due;
        }
        Ok::<_, BenchError>(())
    };
    let counting = async {
        let is_awaited = |witness: &Witness| witness.landed(step + 1).calls < witness.landed(step).calls;
        while witness.height() < stalled_at || (is_awaited(witness) && witness.height() < deadline) {
            witness.hear().await?;
        }
        is_over.set(true);
        Ok(())
    };
    tokio::try_join!(pacing, counting).map(drop)
}

/// Plays the deals through their last deadline.
pub(crate) async fn play(
    market: &Market<'_>,
    taker: usize,
    schedule: Schedule,
) -> Result<Played, BenchError> {
    let (mut witness, mut played) = (Witness::open(market).await?, Played::default());
    for step in (1..STEPS).step_by(2) {
        let stalled_at = schedule.last_block(step);
        market.make_blocks(stalled_at - 1 - market.head(0).await?.height, false).await?;
        tokio::try_join!(market.sync(MAKER), market.sync(taker))?;
        race(market, &mut witness, schedule, step).await?;

        let (stalled, answers) = (witness.landed(step), witness.landed(step + 1));
        if stalled.first_height < stalled_at || (step == 1 && stalled.calls == 0) {
            return Err(BenchError::Failed(format!(
                "the maker did not stall to the last block of step {step}"
            )));
        }
        let answer_ms = answers.last_height.saturating_sub(stalled_at) * schedule.block_ms;
        played.stalled_calls += stalled.calls;
        played.unanswered += stalled.calls.saturating_sub(answers.calls);
        played.slowest_answer_ms = played.slowest_answer_ms.max(answer_ms);
        played.completed = answers.calls;
    }
    Ok(played)
}
