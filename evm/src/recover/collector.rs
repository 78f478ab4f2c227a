//! Sends recovery's transactions, and waits for each.

use std::time::{Duration, UNIX_EPOCH};

use alloy_primitives::Address;
use earnest_core::DealId;
use earnest_link::{FoundDeal, KnownAsset};
use tokio::time::Instant;

use crate::assets::Token;
use crate::send::sender::Sender;
use crate::{Error, Message, Rpc, Settings};

/// The last second of the year 9999. Terms can name any time, and later ones cannot be printed.
const LAST_DATE_S: u64 = 253_402_300_799;

pub(super) fn date(time_ms: u64) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs((time_ms / 1000).min(LAST_DATE_S)))
}

pub(super) fn unplayed(deal: DealId) -> FoundDeal {
    let mut remnant = FoundDeal::played(deal, Vec::new(), false);
    remnant.has_played = false;
    remnant
}

pub(super) struct Collector<'a> {
    pub(super) rpc: &'a Rpc,
    pub(super) settings: &'a Settings,
    pub(super) sender: &'a Sender,
}

impl Collector<'_> {
    /// Sends a message that locks nothing. The result is the reason, if it was not mined.
    pub(super) async fn send(&self, message: Message, spare_gas: u64) -> Result<Option<String>, Error> {
        let sent = self.sender.caller.lock().await.send_plain(message.clone(), spare_gas).await;
        self.see_through(&message, sent).await
    }

    /// Collects what a contract could not deliver, and says how that went.
    pub(super) async fn withdraw(
        &self,
        contract: Address,
        token: Token,
        known: &[KnownAsset],
    ) -> Result<Option<String>, Error> {
        let account = self.sender.account;
        let owed = token.owed(self.rpc, contract, account).await?;
        if owed.is_zero() {
            return Ok(None);
        }
        let amount = token.describe(known, owed);
        Ok(Some(match self.send(token.withdrawal(contract, account), 0).await? {
            None if token.owed(self.rpc, contract, account).await?.is_zero() => {
                format!("Withdrew {amount} that had not been delivered.")
            }
            setback => format!(
                "The contract still owes {amount}, with no deadline ({}). Recover again, or run: {}",
                setback.as_deref().unwrap_or("the transaction failed"),
                token.withdrawal_command(self.settings, contract),
            ),
        }))
    }

    /// Raises a message's bid until it is mined, since nothing else may be running to do that. The result is
    /// the reason, if it was not mined.
    pub(super) async fn see_through(
        &self,
        message: &Message,
        sent: Result<(), Error>,
    ) -> Result<Option<String>, Error> {
        match sent {
            Err(error @ Error::Unreachable(_)) => return Err(error),
            Err(error) => return Ok(Some(error.to_string())),
            Ok(()) => {}
        }
        let began = Instant::now();
        let mut seen = None;
        while self.sender.caller.lock().await.is_pending(message) {
            if began.elapsed() > self.settings.inclusion_bound {
                return Ok(Some("the transaction was sent, and is not yet mined".into()));
            }
            tokio::time::sleep(self.settings.live_poll()).await;
            let tended = match self.rpc.head().await {
                Ok(head) if seen.replace(head) != Some(head) => {
                    self.sender.caller.lock().await.tend_at(&head).await
                }
                unchanged => unchanged.map(drop),
            };
            if let Err(error) = tended {
                seen = None;
                tracing::warn!(%error, "could not send a transaction again");
            }
        }
        Ok(None)
    }
}
