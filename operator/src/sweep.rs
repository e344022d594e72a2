//! Clears up after what has gone: gates that will never report again, and ledger queries.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt};
use tallygate_runtime::logs::Outage;

use crate::{api::call, pod, term::Term, webhook};

const INTERVAL: Duration = Duration::from_secs(5);

pub(crate) async fn run(term: &Term) {
    const WHAT: &str = "look for lost gates and old ledger queries";
    let mut outage = Outage::default();
    for round in 0u64.. {
        tokio::time::sleep(INTERVAL).await;
        let expired = if round % 12 == 0 { webhook::expire_queries(&term.operator).await } else { Ok(()) };
        match write_off_lost_gates(term).await.and(expired) {
            Ok(()) => outage.ended(WHAT),
            Err(error) => outage.failed(WHAT, format_args!("{error:#}")),
        }
    }
}

/// A gate whose pod is gone has no valid token, so once its session has ended nothing more can come from it.
async fn write_off_lost_gates(term: &Term) -> anyhow::Result<()> {
    let operator = &term.operator;
    for gate in operator.ledger.open_gates().await? {
        let listed = || term.cluster.pods_of(&gate.service).iter().any(|pod| pod.uid == gate.holder);
        if operator.holders.contains(&gate.holder) || listed() {
            continue;
        }
        let pods = Api::<Pod>::namespaced(operator.client.clone(), &gate.service.namespace);
        let pod = call(pods.get_opt(&gate.name)).await?;
        if !pod.is_some_and(|pod| pod.uid().as_ref() == Some(&gate.holder) && !pod::has_finished(&pod)) {
            tracing::warn!(service = %gate.service, gate = gate.name, "writing off a gate that made no last report");
            operator.ledger.write_off(&gate, Timestamp::now()).await?;
        }
    }
    Ok(())
}
