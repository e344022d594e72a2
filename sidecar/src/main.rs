//! `tallygate-sidecar`: the gate, as it runs in a pod.

use std::{path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use tallygate_runtime::logs::{Format, LogOptions};
use tallygate_sidecar::pod;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Tallygate's gate, as the operator runs it in a pod. For a single machine, use `tallygate run`.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logs: LogOptions,
}

#[derive(Subcommand)]
enum Command {
    /// Serve with the configuration that the operator sends
    Pod(Box<pod::Options>),
    /// Have the running gate move its clients to other pods; the pod's preStop hook
    Retire {
        #[arg(long, env = "TALLYGATE_STATE")]
        state: PathBuf,
        /// Seconds to wait afterwards
        #[arg(long, default_value_t = 0)]
        wait: u64,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    arguments.logs.install(Format::Json);
    match arguments.command {
        Command::Pod(options) => pod::run(*options).await,
        Command::Retire { state, wait } => {
            pod::retire(&state).await?;
            tokio::time::sleep(Duration::from_secs(wait)).await;
            Ok(())
        }
    }
}
