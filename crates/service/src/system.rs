//! Randomness, locks and slow work.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    task::spawn_blocking,
};

use crate::ServiceError;

/// Bytes from the system's generator.
pub fn random<const N: usize>() -> Result<[u8; N], ServiceError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(ServiceError::Random)?;
    Ok(bytes)
}

/// Locks a mutex even if a holder panicked, so that a fault in one request does not stop every deal.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Begins slow work at once, where it holds up no other task. The result is `None` if the process is stopping.
///
/// A runtime of one thread, as the simulator has, does it on the spot, so that nothing depends on a thread's timing.
pub fn elsewhere<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = Option<T>> + Send + 'static {
    let begun = match Handle::current().runtime_flavor() {
        RuntimeFlavor::CurrentThread => Ok(work()),
        _ => Err(spawn_blocking(work)),
    };
    async move {
        match begun {
            Ok(result) => Some(result),
            Err(task) => task.await.ok(),
        }
    }
}
