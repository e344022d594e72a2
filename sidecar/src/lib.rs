//! The gate: checks logins, forwards requests and counts them. Knows no Kubernetes client and no SQL.
//!
//! A [`Gate`] is given its configuration and asked for its usage by whoever runs it: [`pod`] over the
//! operator's channel, or `tallygate run` directly.

mod body;
mod exec;
mod gate;
mod login;
pub mod meter;
mod metrics;
mod pipeline;
pub mod pod;
mod policy;
mod proxy;
mod question;
mod refusal;
mod server;
mod statement;
mod tap;
mod tls;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use gate::{Gate, GateError};
pub use question::Inquiry;

/// Locks through poison: one request's panic must not stop the counting of all others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
