//! Driving chains that make blocks only on request. Time moves only when every agent has sent all that it
//! wants to, so the result does not depend on the machine's speed, and hours of waiting take no time.

use earnest_link::Head;
use futures::future::try_join_all;

use crate::{RunError, Session, member::PATIENCE};

impl Session {
    /// Listens until every chain is known to be at its height in `heights`, or past it.
    async fn catch_up(&mut self, heights: &[u64]) -> Result<Vec<Head>, RunError> {
        loop {
            let heads = heights
                .iter()
                .enumerate()
                .map(|(chain, &height)| self.head(chain).filter(|head| head.height >= height));
            if let Some(heads) = heads.collect() {
                return Ok(heads);
            }
            tokio::time::timeout(PATIENCE, self.listen())
                .await
                .map_err(|_| RunError::TimedOut("a block"))??;
        }
    }

    /// Every chain's head, once it is known.
    pub(crate) async fn heads(&mut self) -> Result<Vec<Head>, RunError> {
        self.catch_up(&vec![0; self.links.len()]).await
    }

    /// Lets everyone act, and then makes the next blocks that can matter.
    pub(crate) async fn tick(&mut self) -> Result<(), RunError> {
        let heads = self.heads().await?;
        let heights: Vec<(String, u64)> =
            self.links.iter().zip(&heads).map(|(link, head)| (link.name().into(), head.height)).collect();
        try_join_all(self.members.iter().map(|member| member.sync(&heights))).await?;
        self.settle_leftovers().await;
        let pending =
            try_join_all(self.links.iter().map(|link| async {
                link.development()?.pending().await.map_err(RunError::chain(link.name()))
            }));
        let is_idle = pending.await?.iter().all(|&count| count == 0);

        let mut until_ms = heads.iter().map(|head| head.next_ms).min().unwrap_or(0);
        if is_idle {
            // Nothing happens before the last block of the step, which a stalling party aims at.
            let clock = self.agreement().clock();
            let slowest_ms =
                self.links.iter().map(|link| link.info.known.block_interval_ms).max().unwrap_or(0);
            let quiet_ms = clock.end_of(clock.step_at(until_ms).max(1)).saturating_sub(2 * slowest_ms);
            until_ms = until_ms.max(quiet_ms.min(self.skip_limit_ms));
        }
        let made = try_join_all(self.links.iter().zip(heads).map(|(link, head)| async move {
            match until_ms.saturating_sub(head.tip_ms) / link.info.known.block_interval_ms {
                0 => Ok(head.height),
                count => link
                    .development()?
                    .make_blocks(count)
                    .await
                    .map(|head| head.height)
                    .map_err(RunError::chain(link.name())),
            }
        }));
        let heights = made.await?;
        self.catch_up(&heights).await.map(drop)
    }
}
