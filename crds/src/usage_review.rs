//! How `tallygate usage` asks the operator for the bill.
//!
//! Everything goes through the API server, which authenticates callers by whatever means they use. So the
//! operator never holds their credentials, and they need no way to reach it.
//!
//! 1. The caller creates a `UsageReview` under a random name. The operator's webhook admits it only if the
//!    caller may list ServiceUsers in the selected namespace.
//! 2. The caller creates another as a dry run, naming the first as its `grant`. The webhook fills in a page of the
//!    bill, which is never stored.
//!
//! One step would not do: any pod can call a webhook and claim to be anyone. But only the API server can store
//! the first review, and nobody can list it to learn its name.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tallygate_model::bill::{Bill, Line, Selection};

/// The question, and in a dry run's response its answer.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "billing.tallygate.dev",
    version = "v1alpha1",
    kind = "UsageReview",
    doc = "A short-lived request for the bill, made by `tallygate usage`."
)]
pub struct UsageReviewSpec {
    /// The `period`, and optionally a `namespace`, a `service` and a `user`.
    #[schemars(schema_with = "crate::definition::any_object")]
    pub selection: Selection,
    /// In a dry run: the name of a stored review with the same selection.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grant: Option<String>,
    /// The last line of the page before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "crate::definition::any_object")]
    pub after: Option<Line>,
    /// Set by the operator: one page of the bill.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "crate::definition::any_object")]
    pub bill: Option<Bill>,
}

/// A page with fewer lines than this is the last. Fits the API server's 3 MiB limit, whatever the names.
pub const PAGE_LINES: u32 = 2_000;
