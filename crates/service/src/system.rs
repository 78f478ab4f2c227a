//! Randomness and locks.

use std::sync::{Mutex, MutexGuard, PoisonError};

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
