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

pub use gate::{Gate, GateError};
pub use question::Inquiry;
use tallygate_runtime::lock;
