//! The chart, and the plain manifests.

use std::fs;

use serde_json::json;
use tallygate_e2e::{eventually, process::sh};

use crate::harness::{ALICE, ROOT, Space, kubectl, operator};

#[test]
fn the_chart_renders_the_same_every_time_and_the_manifests_match_it() {
    let rendered = sh(&format!("{ROOT}/scripts/manifests"));
    assert!(
        fs::read_to_string(format!("{ROOT}/manifests/install.yaml")).unwrap().trim() == rendered,
        "run `make generate`"
    );
    assert!(!rendered.contains("caBundle:") && !rendered.contains("kind: Secret"));
}

#[test]
fn bad_values_are_refused() {
    for (value, words) in [
        ("operator.replica=2", "replica"),
        ("operator.replicas=2", "needs ledger.postgres"),
        ("gate.stopDelaySeconds=-1", "stopDelaySeconds"),
    ] {
        operator::helm("template --kube-version 1.33.0", &[value]).fails_with(words);
    }
}

#[test]
fn the_bill_outlives_the_release_and_the_namespace() {
    let space = Space::alone();
    space.shop(1, json!({}), json!({}));
    space.client().get("/", ALICE);
    eventually(1, || space.billed());

    sh(&format!("helm uninstall tallygate -n {} --wait", operator::NAMESPACE));
    assert_eq!(space.client().get("/", "").status, 401);
    space.kubectl("get authservice shop").ok();
    space.kubectl(&format!("delete namespace {} --timeout=120s", space.name)).ok();

    // The plain manifests take up the same claim.
    let manifests = sh(&format!("kubectl kustomize {ROOT}/manifests"));
    kubectl("apply -f -", &manifests).ok();
    eventually(Some(0), || operator::try_injection().code);
    assert_eq!(space.billed(), 1);
    let kinds = "deployments,services,serviceaccounts,configmaps,clusterroles,clusterrolebindings,mutatingwebhookconfigurations";
    kubectl(
        &format!("-n {} delete {kinds} -l app.kubernetes.io/name=tallygate --cascade=foreground", operator::NAMESPACE),
        "",
    )
    .ok();
}
