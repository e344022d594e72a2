//! The manifests in `manifests/examples`.

use serde_json::json;
use tallygate_e2e::{
    client::{basic, bearer},
    eventually,
    kea::results,
};

use crate::harness::{ROOT, Space};

#[test]
fn the_examples_work() {
    let space = Space::new();
    space.kubectl(&format!("apply -f {ROOT}/manifests/examples")).ok();
    for service in ["shop", "reports", "tools", "orders", "dhcp"] {
        space.await_condition(&format!("authservice/{service}"), "Ready", "True Serving");
    }
    space.await_ready("serviceusers --all");

    let alice = basic("alice:wonderland");
    eventually("Teapot\n", || space.client().get("/items/1", &alice).text());
    eventually(json!({"EUR": "0.002"}), || space.client().get("/my-usage", &alice).json()["totals"].clone());

    let (mut tools, dave) = (space.client_for("tools"), basic("dave:example-password"));
    assert_eq!(tools.get("/hello/world", &dave).text(), "dave greets world");
    assert!(tools.post_json("/sha256", &dave, "abc").text().starts_with("ba7816bf"));

    let order = r#"{"command": "uname", "synchronous": true}"#;
    let answer = space.client_for("orders").post_json("/api/v1/execute", &bearer("example-order-token"), order);
    assert_eq!(answer.json()["result"]["stdout"], "Linux\n");

    let to_kea = |command: &str| {
        let body = json!({"command": command, "service": ["dhcp4"]}).to_string();
        space.client_for("dhcp").post_json("/", &basic("monitor:example-password"), &body)
    };
    eventually([0], || results(&to_kea("status-get").json()));
    assert_eq!(to_kea("shutdown").status, 403);
}
