//! The messages between a gate and the operator.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    bill::Line,
    calendar::Period,
    config::Change,
    credential::Hidden,
    usage::{Report, Spent},
};

/// The version of these messages.
pub const PROTOCOL: u32 = 1;
/// The name in the operator's certificate, whatever address leads to it.
pub const SERVER_NAME: &str = "channel.tallygate.dev";
/// How often a gate reports, and the operator shows that it is there.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// After this long with no message, either side takes the connection for dead.
pub const SILENCE: Duration = Duration::from_secs(15);
/// Keeps a report's message below 16 MiB, whatever the names in it.
pub const MAX_REPORT_LINES: usize = 10_000;

/// The first message on a connection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    pub protocol: u32,
    pub token: Hidden<String>,
    pub service: String,
}

/// From the gate.
#[derive(Debug, Serialize, Deserialize)]
pub enum Up {
    /// The gate enforces this revision, or because of `problem` admits nobody.
    Applied {
        revision: u64,
        problem: Option<String>,
    },
    /// The upstreams' ports that also answer on the pod's address.
    Exposed(Vec<u16>),
    Report(Report),
    /// Asks for [`Down::Recorded`] once all reports so far are in the ledger.
    Sync {
        round: u64,
    },
    Statement {
        id: u64,
        user: String,
        period: Period,
    },
}

/// From the operator.
#[derive(Debug, Serialize, Deserialize)]
pub enum Down {
    /// The last message of a connection that is not accepted.
    Refused(String),
    /// The authorities to trust on later connections, in PEM.
    Trust(String),
    /// Comes before a configuration that has quotas.
    Spent(Spent),
    Change {
        revision: u64,
        change: Change,
    },
    Recorded {
        round: u64,
        spent: Option<Spent>,
    },
    /// `lines` is absent if the ledger could not be read.
    Statement {
        id: u64,
        lines: Option<Vec<Line>>,
    },
    Heartbeat,
}
