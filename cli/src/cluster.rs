//! How commands reach a cluster: as kubectl would, under the caller's own rights.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct ClusterOptions {
    /// The kubeconfig context to use
    #[arg(global = true, long)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(global = true, long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The user to impersonate
    #[arg(global = true, long = "as", value_name = "USER")]
    impersonate: Option<String>,
}

impl ClusterOptions {
    pub(crate) async fn connect(&self) -> anyhow::Result<Client> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config = async {
            anyhow::Ok(match &self.kubeconfig {
                Some(file) => Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?,
                None if self.context.is_some() => Config::from_kubeconfig(&options).await?,
                None => Config::infer().await?,
            })
        };
        let mut config = config.await.context("cannot find a cluster; for a single machine, add --state DIR")?;
        if self.impersonate.is_some() {
            config.auth_info.impersonate = self.impersonate.clone();
        }
        Ok(Client::try_from(config)?)
    }
}

/// An API error, in terms of what the user asked for.
pub(crate) fn explain(error: kube::Error) -> anyhow::Error {
    let kube::Error::Api(status) = error else { return anyhow!(error).context("cannot reach the cluster") };
    match status.message.split_once("denied the request: ") {
        Some((_, reason)) => anyhow!("{reason}"),
        None if status.code == 404 => anyhow!("Tallygate is not installed in this cluster"),
        None if status.code == 500 => anyhow!("the operator does not answer: {}", status.message),
        None => anyhow!("{}", status.message),
    }
}
