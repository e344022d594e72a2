//! `tallygate-shell`.

use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::Context;
use clap::{Parser, Subcommand};
use tallygate_runtime::logs::{Format, LogOptions};
use tallygate_shell::job;

/// The part of Tallygate that runs in users' images.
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
    /// Copy this program into a directory, such as a volume that another container mounts
    Install { directory: PathBuf },
    /// Succeed if the wrapper in this pod serves a boefje's input
    Probe,
    /// Run the ShellJob that this pod was made for
    Job(job::PodOptions),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    arguments.logs.install(Format::Json);
    match arguments.command {
        Command::Install { directory } => {
            let copy = directory.join("tallygate-shell");
            fs::copy(std::env::current_exe()?, &copy).with_context(|| format!("cannot write {}", copy.display()))?;
            Ok(ExitCode::SUCCESS)
        }
        Command::Probe => {
            std::net::TcpStream::connect(("127.0.0.1", tallygate_model::job::CONTRACT_PORT))?;
            Ok(ExitCode::SUCCESS)
        }
        Command::Job(options) => job::in_pod(options).await,
    }
}
