//! The installed operator.

use std::process::Command;

use serde_json::{Value, json};
use tallygate_e2e::{
    eventually,
    manifests::yaml,
    metrics::Metrics,
    process::{self, Output},
};

use super::{ROOT, guarded, items, kubectl, pod, pod_spec, text};

pub(crate) const NAMESPACE: &str = "tallygate-system";

pub(crate) fn helm(command: &str, values: &[&str]) -> Output {
    let mut helm = Command::new("helm");
    helm.args(command.split(' ')).args(["tallygate", &format!("{ROOT}/helm"), "--namespace", NAMESPACE]);
    process::run(helm.args(values.iter().flat_map(|value| ["--set", value])), "")
}

/// The chart's objects with these values.
pub(crate) fn render(values: &[&str]) -> Vec<Value> {
    serde_saphyr::from_multiple(&helm("template --kube-version 1.33.0", values).ok()).unwrap()
}

/// Installs or upgrades, and waits until the old pods are gone and the webhook answers.
pub(crate) fn install(values: &[&str]) {
    helm("upgrade --install --reset-values --force-conflicts --wait --timeout 2m", values).ok();
    let replicas = get("deployment/tallygate")["spec"]["replicas"].as_u64().unwrap();
    eventually(replicas, || pods().len() as u64);
    if replicas > 0 {
        eventually(Some(0), || try_injection().code);
    }
}

pub(crate) fn try_injection() -> Output {
    kubectl("-n default create --dry-run=server -f -", &yaml(&[pod("probe", guarded(), pod_spec(json!({})))]))
}

pub(crate) fn get(what: &str) -> Value {
    serde_json::from_str(&kubectl(&format!("-n {NAMESPACE} get {what} -o json"), "").ok()).unwrap()
}

pub(crate) fn pods() -> Vec<Value> {
    items(&get("pods -l app.kubernetes.io/name=tallygate")["items"])
}

pub(crate) fn metrics(pod: &Value) -> Metrics {
    Metrics::scrape((text(&pod["status"]["podIP"]), 9480))
}

pub(crate) fn leader() -> Value {
    tallygate_e2e::found(|| {
        pods().into_iter().find(|pod| metrics(pod).sum("tallygate_operator_leader", &[]) == Some(1.0))
    })
}

/// Runs `tallygate` in an operator's pod, as the manual does.
pub(crate) fn exec(arguments: &str, input: &str) -> Output {
    kubectl(&format!("-n {NAMESPACE} exec -i deploy/tallygate -- tallygate {arguments}"), input)
}

pub(crate) fn log() -> String {
    kubectl(&format!("-n {NAMESPACE} logs -l app.kubernetes.io/name=tallygate --prefix --tail 30"), "").stdout
}
