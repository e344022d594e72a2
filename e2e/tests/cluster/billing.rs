//! The bill on a cluster, through every kind of restart.

use serde_json::{Value, json};
use tallygate_e2e::{
    eventually,
    manifests::{secret, user},
    metrics::Metrics,
    process::{self, Signal},
};

use crate::harness::{ALICE, Space, items, load::Load, operator, postgres::Postgres, program, signal_container, text};

#[test]
fn the_bill_is_exact_through_every_restart() {
    let space = Space::alone();
    let mut postgres = Postgres::new();
    postgres.offer();
    operator::install(&[Postgres::VALUE, "operator.replicas=2"]);
    space.shop(2, json!({}), json!({"quota": {"requests": 1_000_000, "per": "Month"}}));
    let load = Load::start(&space);
    let await_pods = |count| eventually(count, || items(&space.get("pods")["items"]).len());

    space.kubectl("rollout restart deployment/app").ok();
    space.kubectl("rollout status deployment/app --timeout=120s").ok();
    await_pods(2);
    signal_container(&operator::leader(), "operator", Signal::KILL);
    load.await_answers();
    load.paused(|_| space.kill_gate(&space.gates()[0]));
    space.await_gates(2);
    load.await_answers();

    // A pod ends while the database is down, and users still change.
    postgres.stop();
    eventually(Some(0.0), || operator::metrics(&operator::leader()).sum("tallygate_ledger_up", &[]));
    assert_eq!(operator::metrics(&operator::leader()).sum("tallygate_period_requests", &[]), None);
    space.usage(&[]).fails_with("the ledger's database");
    space.apply(&[user("late", "token", json!({})), secret("late", "late")]);
    space.await_ready("serviceuser/late");
    space.kubectl("scale deployment/app --replicas=1").ok();
    await_pods(1);
    postgres.start();
    space.kubectl("scale deployment/app --replicas=2").ok();
    space.await_gates(2);

    // The other replica takes over.
    let leader = text(&operator::leader()["metadata"]["name"]);
    crate::harness::kubectl(&format!("-n {} delete pod {leader}", operator::NAMESPACE), "").ok();
    load.await_answers();
    load.paused(|tally| {
        assert_eq!((tally.sent, &tally.errors), (tally.answered, &Vec::new()));
        eventually(tally.sent, || space.billed());
        let of_namespace = format!(r#"resource_namespace="{}""#, space.name);
        let of_replica = |pod: &Value| operator::metrics(pod).sum("tallygate_usage_requests_total", &[&of_namespace]);
        assert_eq!(operator::pods().iter().filter_map(of_replica).collect::<Vec<_>>(), [tally.sent as f64]);
    });

    // With requests in flight at a kill, some are sent and never answered.
    space.kill_gate(&space.gates()[0]);
    let tally = load.finish();
    space.kubectl("scale deployment/app --replicas=0").ok();
    await_pods(0);
    let billed = space.billed();
    assert!(tally.answered <= billed && billed <= tally.sent, "{} <= {billed} <= {}", tally.answered, tally.sent);
    assert_eq!(space.bill()["writtenOff"], json!([]));
    assert!(!operator::log().contains("pass-word"));
}

#[test]
fn a_lost_pod_loses_only_what_it_had_not_reported_and_is_named() {
    let space = Space::new();
    space.shop(1, json!({}), json!({}));
    let (pod, mut client) = (&space.gates()[0], space.client());
    (0..20).for_each(|_| assert_eq!(client.get("/", ALICE).status, 200));
    eventually(20, || space.billed());
    client.get("/", ALICE);
    // Frozen, the gate cannot use the two seconds that the kubelet gives even a force-deleted pod.
    signal_container(pod, "tallygate", Signal::STOP);
    let name = text(&pod["metadata"]["name"]);
    space.kubectl(&format!("delete pod {name} --force --grace-period=0")).ok();

    eventually([&*name], || {
        items(&space.bill()["writtenOff"]).iter().map(|gate| text(&gate["gate"])).collect::<Vec<_>>()
    });
    assert!((20..=21).contains(&space.billed()));
    let table = space.usage(&[]).ok();
    assert!(
        table.contains(&format!("Written off: the gate {name} of {}/shop. Its last report is of 20", space.name)),
        "{table}"
    );
}

#[test]
fn replicas_share_a_quota_and_overshoot_within_the_bound() {
    let space = Space::new();
    space.shop(2, json!({}), json!({"quota": {"requests": 30, "per": "Month"}}));
    let gates = space.gates();
    let admitted = |pod: &Value, most| {
        let mut client = space.client_of(pod);
        (0..most).take_while(|_| client.get("/", ALICE).status == 200).count()
    };
    let remaining = |pod: &Value| {
        let response = space.client_of(pod).get("/?status=500", ALICE);
        response.headers.get("ratelimit-remaining").unwrap().to_owned()
    };
    // Once a gate has heard of the other's requests, it is exact.
    assert_eq!(admitted(&gates[0], 20), 20);
    eventually("9", || remaining(&gates[1]));

    // At worst, each gate spends all that was left when it last heard.
    let last = admitted(&gates[0], 99) + admitted(&gates[1], 99);
    assert!((10..=20).contains(&last), "{last}");
    space.kill_gate(&gates[0]);
    space.kubectl("scale deployment/app --replicas=3").ok();
    space.await_gates(3);
    for pod in space.gates() {
        assert_eq!(space.client_of(&pod).get("/", ALICE).verdict(), "429 QuotaExceeded");
    }
    assert_eq!(space.billed(), 20 + last as u64);
}

#[test]
fn a_bill_is_read_under_the_callers_own_rights() {
    let space = Space::new();
    space.shop(1, json!({"billing": {"currency": "EUR", "defaultPrice": "0.5"}}), json!({"username": "=1+1"}));
    let mut client = space.client();
    assert_eq!(["/", "/", "/", "/?status=500"].map(|target| client.get(target, ALICE).status), [200, 200, 200, 500]);
    eventually(3, || space.billed());

    space.usage(&["--as", "accountant"]).fails_with("needs the right to list serviceusers");
    space.kubectl("create role bill --verb=list --resource=serviceusers").ok();
    space.kubectl("create rolebinding bill --role=bill --user=accountant").ok();
    eventually(true, || {
        space.usage(&["--as", "accountant", "-o", "csv"]).stdout.ends_with(",shop,'=1+1,/,4,1,3,0.5,1.5,EUR\n")
    });
    for scope in ["--all-namespaces", "--namespace=default"] {
        process::run(program("tallygate").args(["usage", "--as=accountant", scope]), "").fails_with("forbidden");
    }
    space.kubectl("get ledgerqueries --as accountant").fails_with("Forbidden");

    const NAME: &str = "123e4567-e89b-42d3-a456-426614174000";
    // Calling the webhook directly, as any pod can, and claiming to be an administrator, yields nothing.
    let selection = json!({"period": space.bill()["period"], "namespace": space.name});
    for grant in [Value::Null, json!(NAME)] {
        let kind = json!({"group": "ledger.tallygate.dev", "version": "v1alpha1", "kind": "LedgerQuery", "resource": "ledgerqueries"});
        let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {
            "uid": "1", "kind": kind, "resource": kind, "name": "x", "operation": "CREATE", "dryRun": true,
            "userInfo": {"username": "admin", "groups": ["system:masters"]},
            "object": {"metadata": {"name": NAME}, "spec": {"subject": {"bill": selection}, "grant": grant}},
        }});
        let url = format!("https://{}:9443/ledger", text(&operator::leader()["status"]["podIP"]));
        let answer = process::sh(&format!("curl -fsSk --json '{review}' {url}"));
        let answer = &serde_json::from_str::<Value>(&answer).unwrap()["response"];
        assert_eq!((&answer["allowed"], &answer["patch"]), (&json!(grant.is_null()), &Value::Null), "{answer}");
    }

    let usage =
        json!({"period": selection["period"], "requests": 4, "failures": 1, "amount": "1.5", "currency": "EUR"});
    eventually(usage, || space.get("serviceuser/alice")["status"]["usage"].clone());
    let gate = Metrics::scrape((text(&space.gates()[0]["status"]["podIP"]), 9480));
    assert_eq!(gate.sum("tallygate_requests_total", &[r#"user="=1+1""#]), Some(4.0));
}

#[test]
fn a_bill_of_many_pages_arrives_whole() {
    let space = Space::new();
    let endpoints: Vec<_> = (0..1024).map(|index| json!({"path": format!("/e{index}")})).collect();
    space.apply(&[user("bob", "token", json!({})), secret("bob", "bob-token")]);
    space.shop(1, json!({"endpoints": endpoints}), json!({}));
    let mut client = space.client();
    for login in [ALICE, "Authorization: Bearer bob-token"] {
        (0..1024).for_each(|index| assert_eq!(client.get(&format!("/e{index}"), login).status, 200));
    }
    eventually((2048, 2048), || (space.billed(), items(&space.bill()["lines"]).len()));
}
