//! How the ports reach the task that owns the machine.

use std::sync::Arc;

use earnest_core::DealId;
use earnest_proto::agent::v1::Summary;
use earnest_service::CancellationToken;
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use crate::{
    engine::messages::{Reply, Request},
    machine::Machine,
    refusal::Refusal,
};

pub(crate) enum Message {
    Request(Request, oneshot::Sender<Result<Reply, Refusal>>),
    Read(Box<dyn FnOnce(&Machine) + Send>),
    Watch(DealId, oneshot::Sender<Option<watch::Receiver<()>>>),
    /// Is answered once what was queued for the disk has been tried.
    Stop(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) messages: mpsc::UnboundedSender<Message>,
    /// Announces the deals whose phase has changed. A receiver that falls behind loses its place.
    pub(crate) phase_changes: broadcast::Sender<Arc<Vec<Summary>>>,
    pub(crate) shutdown: CancellationToken,
}

impl Handle {
    async fn send<T>(&self, message: impl FnOnce(oneshot::Sender<T>) -> Message) -> Result<T, Refusal> {
        let (sender, answer) = oneshot::channel();
        self.messages.send(message(sender)).map_err(|_| Refusal::Stopping)?;
        answer.await.map_err(|_| Refusal::Stopping)
    }

    /// The request runs to its end even if the caller goes.
    pub(crate) async fn ask(&self, request: Request) -> Result<Reply, Refusal> {
        let asking = self.send(|reply| Message::Request(request, reply));
        self.shutdown.run_until_cancelled(asking).await.ok_or(Refusal::Stopping)??
    }

    /// Reads the machine's state. No deal is played meanwhile, so `look` must be quick.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Machine) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.send(|reply| Message::Read(Box::new(move |machine| drop(reply.send(look(machine)))))).await
    }

    /// A receiver that wakes when a live deal may have changed, and closes when it leaves memory.
    pub(crate) async fn watch(&self, id: DealId) -> Result<Option<watch::Receiver<()>>, Refusal> {
        self.send(|reply| Message::Watch(id, reply)).await
    }

    /// Stops the machine, and waits briefly for the disk.
    pub(crate) async fn stop(&self) {
        let _ = tokio::time::timeout(std::time::Duration::from_secs(2), self.send(Message::Stop)).await;
    }
}
