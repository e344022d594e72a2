//! Durable usage, on SQLite or PostgreSQL. Knows no Kubernetes and no HTTP.

mod backup;
mod bill;
mod database;
mod desk;
mod gates;
mod metrics;
mod record;
mod spent;

pub use backup::BackupError;
pub use database::{Error, Ledger, Location};
pub use desk::Desk;
pub use gates::Gate;

type Result<T, E = Error> = std::result::Result<T, E>;
