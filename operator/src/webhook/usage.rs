//! Answers `tallygate usage`, in the two steps that [`tallygate_crds::usage_review`] describes.

use anyhow::{Context, ensure};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::{authentication::v1::UserInfo, authorization::v1::SubjectAccessReview};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, ListParams, PartialObjectMeta, PostParams},
};
use serde_json::json;
use tallygate_crds::{
    GROUP,
    problem::decode,
    usage_review::{PAGE_LINES, UsageReview, UsageReviewSpec},
};

use super::{Admission, Request};
use crate::{Operator, api::call};

/// Long enough to read the largest bill.
const GRANT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);

pub(super) async fn admit(operator: &Operator, request: Request) -> anyhow::Result<Admission> {
    let review = request.object.context("the review holds no object")?;
    let UsageReviewSpec { selection, grant, after, .. } = decode("spec", &review.data["spec"])?;
    authorise(operator, request.user_info, selection.namespace.as_deref()).await?;
    let Some(grant) = grant else { return Ok(Admission::default()) };
    ensure!(request.dry_run, "a review with a grant must be a dry run, so that the bill is not stored");
    ensure!(tallygate_crds::problem::is_dns_name(&grant), "the grant must be the name of a UsageReview");

    let reviews = Api::<UsageReview>::all(operator.client.clone());
    let stored = call(reviews.get_opt(&grant)).await?;
    let valid = stored.is_some_and(|stored| stored.spec.selection == selection && !is_expired(&stored));
    ensure!(valid, "the grant is unknown, expired or for another selection");
    let bill = operator.ledger.page(&selection, Timestamp::now(), after.as_ref(), PAGE_LINES).await?;
    if bill.lines.len() < PAGE_LINES as usize {
        // Should this fail, the grant expires.
        let _ = call(reviews.delete(&grant, &DeleteParams::default())).await;
    }
    let patch = serde_json::from_value(json!([{"op": "add", "path": "/spec/bill", "value": bill}]))?;
    Ok(Admission { patch, warnings: Vec::new() })
}

async fn authorise(operator: &Operator, caller: UserInfo, namespace: Option<&str>) -> anyhow::Result<()> {
    let question = serde_json::from_value(json!({"metadata": {}, "spec": {
        "user": caller.username,
        "uid": caller.uid,
        "groups": caller.groups,
        "extra": caller.extra,
        "resourceAttributes": {"group": GROUP, "resource": "serviceusers", "verb": "list", "namespace": namespace},
    }}))?;
    let answer =
        call(Api::<SubjectAccessReview>::all(operator.client.clone()).create(&PostParams::default(), &question))
            .await?;
    ensure!(
        answer.status.is_some_and(|status| status.allowed),
        "forbidden: to read this bill, {} needs the right to list serviceusers.{GROUP} in {}",
        caller.username.unwrap_or_default(),
        namespace.map_or("all namespaces".to_owned(), |namespace| format!("the namespace {namespace}")),
    );
    Ok(())
}

/// Deletes the grants of callers who never read to the last page.
pub(crate) async fn expire_reviews(operator: &Operator) -> anyhow::Result<()> {
    let reviews = Api::<PartialObjectMeta<UsageReview>>::all(operator.client.clone());
    for review in call(reviews.list(&ListParams::default())).await?.into_iter().filter(is_expired) {
        call(reviews.delete(&review.name_any(), &DeleteParams::default())).await?;
    }
    Ok(())
}

fn is_expired(review: &impl ResourceExt) -> bool {
    review.creation_timestamp().is_none_or(|created| created.0 + GRANT_LIFETIME < Timestamp::now())
}
