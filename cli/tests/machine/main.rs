//! The real program on this machine, before a real upstream, as its users see it.

#![expect(clippy::unwrap_used, reason = "a panic is a failed test")]

mod billing;
mod check;
mod harness;
mod import_boefje;
mod jobs;
mod limits;
mod login;
mod orders;
mod proxy;
mod reload;
mod storage;
mod tls;
