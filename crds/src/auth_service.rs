//! The `AuthService` resource.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{duration::DurationText, status::Condition};

pub const MAX_ROUTES: usize = 256;
pub const MAX_ENDPOINTS: usize = 1024;
pub const MAX_THREADS: u16 = 64;
/// Leaves room for `-gate` in a Service's name.
pub const MAX_NAME_LENGTH: usize = 58;
const PRICE: &str = r"^[0-9]{1,9}(\.[0-9]{1,9})?$";

/// Where the gate listens, whom it lets in, where requests go and what they cost.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "tallygate.dev",
    version = "v1alpha1",
    kind = "AuthService",
    namespaced,
    status = "AuthServiceStatus",
    category = "tallygate",
    doc = "A gate that checks logins and counts requests in front of an application.",
    printcolumn = r#"{"name": "Mode", "type": "string", "jsonPath": ".spec.mode", "priority": 1}"#,
    printcolumn = r#"{"name": "URL", "type": "string", "jsonPath": ".status.url"}"#,
    printcolumn = r#"{"name": "Users", "type": "integer", "jsonPath": ".status.users"}"#,
    printcolumn = r#"{"name": "Gates", "type": "integer", "jsonPath": ".status.gates.ready"}"#
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AuthServiceSpec {
    /// `Sidecar` puts a gate into each pod that has the label `tallygate.dev/service: <name>`. `Gateway` runs the
    /// gates as a Deployment of their own.
    #[serde(default)]
    pub mode: Mode,
    /// How many gates run in Gateway mode. If absent, the Deployment starts with one and an autoscaler may take over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u16>,
    /// The port of the gate, and of the Service `<name>-gate`.
    #[serde(default = "default_port")]
    #[schemars(range(min = 1), extend("x-kubernetes-validations" = [
        {"rule": "self != 9480", "message": "9480 is the gate's metrics port; choose another"},
    ]))]
    pub port: u16,
    /// The public host name. It goes into the self-signed certificate, `status.url` and `X-Forwarded-Host`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$"))]
    pub domain: Option<String>,
    /// Where the gate's certificate comes from.
    #[serde(default)]
    pub tls: TlsSpec,
    /// How users log in.
    #[serde(default)]
    pub auth: AuthSpec,
    /// Which addresses may connect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acl: Option<ServiceAclSpec>,
    /// How long a client has to send its request's body, unless the response starts first. A ServiceUser may
    /// override it.
    #[serde(default = "default_timeout")]
    pub request_timeout: DurationText,
    /// How long the upstream has to start its response once it has the request. A response that has started is
    /// never cut. A ServiceUser may override it.
    #[serde(default = "default_timeout")]
    pub response_timeout: DurationText,
    /// How many threads of each gate serve requests.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = MAX_THREADS))]
    pub cpu_threads: u16,
    /// Where requests go. The longest `from` that matches by whole segments wins.
    #[schemars(length(min = 1, max = MAX_ROUTES))]
    pub routes: Vec<RouteSpec>,
    /// Names and prices for public paths. The first match counts. Any other path is billed at the default price
    /// under its own name, with numbers, UUIDs and long hex segments as `{id}`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENDPOINTS))]
    pub endpoints: Vec<EndpointSpec>,
    /// The currency, and the price of endpoints that state none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub billing: Option<BillingSpec>,
    /// Log a line for each request, with its path but not its query.
    #[serde(default)]
    pub access_log: bool,
    /// Closes the way around the gate in Sidecar mode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicySpec>,
    /// Free facts for a catalogue or an offer, echoed in the status.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "crate::definition::any_object")]
    pub properties: BTreeMap<String, Value>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Sidecar,
    Gateway,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.secretName) == (self.mode == 'Secret')", "message": "set secretName together with mode: Secret, or neither"},
]))]
pub struct TlsSpec {
    /// `SelfSigned` has the operator keep a certificate in the Secret `<name>-gate-tls`. `Secret` uses yours.
    /// `Disabled` serves plain HTTP, for use behind something else that ends TLS.
    #[serde(default)]
    pub mode: TlsMode,
    /// A Secret with `tls.crt` and `tls.key`. A renewal applies without a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TlsMode {
    #[default]
    SelfSigned,
    Secret,
    Disabled,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSpec {
    /// `Basic` takes a username and a password; `Bearer` takes a token.
    #[schemars(length(min = 1, max = 8))]
    pub methods: Vec<Method>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Method {
    Basic,
    Bearer,
}

/// A path prefix and the one backend that serves it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "[has(self.to), has(self.exec), has(self.usage)].exists_one(set, set)", "message": "set exactly one of to, exec and usage"},
    {"rule": "!self.public || has(self.to)", "message": "only a route with to can be public"},
]))]
pub struct RouteSpec {
    /// The public path prefix, such as `/api`.
    #[schemars(length(max = 256), pattern(r"^/[^*{}?#;\s]*$"))]
    pub from: String,
    /// The upstream, such as `http://127.0.0.1:8080/v1`. Its path replaces `from`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), pattern(r"^http://[^/@?#\s]+(/[^?#\s]*)?$"))]
    pub to: Option<String>,
    /// An API here that takes orders for commands, and runs each as a ShellJob.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exec: Option<ExecSpec>,
    /// Set to `{}` to show callers their own usage and quota here, free of charge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<UsageRouteSpec>,
    /// Skip the login and the bill.
    #[serde(default)]
    pub public: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageRouteSpec {}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ExecSpec {
    /// The image that orders run in. A cluster needs it, and a single machine ignores it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub image: Option<String>,
    /// Directories in which to look for commands, separated by colons. Defaults to the image's `PATH`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command_path: Option<String>,
    /// Characters that no argument may hold, as one string or a list of them. Defaults to "';\|&(){}$` .
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "crate::definition::anything")]
    pub forbidden_chars: Option<Value>,
    /// Check and queue orders, but run nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// How many orders run at once.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 1024))]
    pub concurrency: u16,
    /// How many orders may wait.
    #[serde(default = "default_max_waiting")]
    pub max_waiting: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceAclSpec {
    /// Addresses and ranges that are refused, whatever `allow` says.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deny: Vec<String>,
    /// Addresses and ranges that pass. If this is absent, all do that are not denied; if it is empty, none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<String>>,
    /// Proxies whose `X-Forwarded-For`, `-Host`, `-Proto` and `-Prefix` are believed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trusted_proxies: Vec<String>,
}

/// A line on the bill.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EndpointSpec {
    /// A public path, where `{name}` matches one segment and a final `{name...}` all that remain.
    #[schemars(length(max = 256), pattern(r"^/[^*?#\s]*$"))]
    pub path: String,
    /// The HTTP methods that match. All do if this is absent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 32), pattern("^[A-Z][A-Z-]*$")))]
    pub methods: Vec<String>,
    /// Match only this command, at an `exec` route's path `execute`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128))]
    pub command: Option<String>,
    /// The name in metrics and on the bill. Defaults to `path`, followed by `command`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub name: Option<String>,
    /// The price of a request, or of a unit if the upstream sends `Tallygate-Units`, as a decimal in quotes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = PRICE))]
    pub price: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BillingSpec {
    /// An ISO 4217 code. If absent, the bill says `XXX`, the code for no currency.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern("^[A-Z]{3}$"))]
    pub currency: Option<String>,
    /// A decimal in quotes. Zero if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = PRICE))]
    pub default_price: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NetworkPolicySpec {
    /// Keep a NetworkPolicy that lets traffic into the labelled pods only on the gate's ports and `openPorts`.
    pub enabled: bool,
    /// Further TCP ports that stay open, such as the application's own metrics.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(range(min = 1)))]
    pub open_ports: Vec<u16>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuthServiceStatus {
    /// The generation that this status describes, or -1 before the operator has seen the resource.
    pub observed_generation: i64,
    /// `Ready`; `Reconciling` or `Stalled` while it is not; and `Bypassable` when the application answers around
    /// the gate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// Where clients reach the gate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// `sha3:` and the SHA3-256 of the certificate file, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cert_hash: Option<String>,
    /// The SHA-256 fingerprint of the certificate that clients see, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cert_sha256: Option<String>,
    /// The accepted ways to log in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub auth_methods: Vec<Method>,
    /// How many users the gates know, suspended ones included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub users: Option<u32>,
    /// The service's gates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gates: Option<GateCounts>,
    /// A copy of `spec.properties`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "crate::definition::any_object")]
    pub properties: BTreeMap<String, Value>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GateCounts {
    /// Gates that are ready and connected to the operator.
    pub ready: u32,
    /// Pods that should have a gate.
    pub total: u32,
}

impl Default for AuthSpec {
    fn default() -> Self {
        Self { methods: vec![Method::Basic, Method::Bearer] }
    }
}

fn default_port() -> u16 {
    8443
}

fn one() -> u16 {
    1
}

fn default_max_waiting() -> u16 {
    1000
}

fn default_timeout() -> DurationText {
    DurationText("60s".into())
}
