//! Calls to the Kubernetes API.

use std::{collections::HashMap, fmt::Debug, pin::pin, time::Duration};

use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, PatchParams},
    runtime::watcher::{self, Event},
};
use serde::de::DeserializeOwned;
use tallygate_runtime::logs::{Causes, Outage};

pub(crate) const MANAGER: &str = "tallygate";
/// Marks the objects that the operator may change and delete.
pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";

const TIMEOUT: Duration = Duration::from_secs(8);
/// A watch that has died silently is replaced a few seconds after this.
const WATCH_SECONDS: u32 = 30;
const WATCH_RETRY: Duration = Duration::from_secs(1);
/// Bounds memory while listing: even a Secret's metadata may hold its data, in an annotation.
const PAGE_SIZE: u32 = 100;

/// An object's namespace and name.
pub(crate) type Key = (String, String);

/// Gives a call the deadline that the client lacks.
pub(crate) async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
    match tokio::time::timeout(TIMEOUT, request).await.context("the API server did not answer")? {
        Ok(answer) => Ok(answer),
        Err(kube::Error::Api(status)) => Err(Refused { code: status.code, message: status.message }.into()),
        Err(error) => Err(anyhow::anyhow!("{}", Causes(&error))),
    }
}

/// The API server's own answer to a call that failed.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refused {
    pub(crate) code: u16,
    message: String,
}

pub(crate) fn has_code(error: &anyhow::Error, codes: &[u16]) -> bool {
    error.downcast_ref::<Refused>().is_some_and(|refused| codes.contains(&refused.code))
}

pub(crate) fn apply() -> PatchParams {
    PatchParams::apply(MANAGER).force()
}

pub(crate) fn patch() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

pub(crate) fn is_managed(object: &impl ResourceExt) -> bool {
    object.labels().get(MANAGED_BY).is_some_and(|manager| manager == MANAGER)
}

pub(crate) fn key(object: &impl ResourceExt) -> Key {
    (object.namespace().unwrap_or_default(), object.name_any())
}

pub(crate) fn reference(resource: &ApiResource, (namespace, name): &Key, uid: &str) -> ObjectReference {
    ObjectReference {
        api_version: Some(resource.api_version.clone()),
        kind: Some(resource.kind.clone()),
        namespace: Some(namespace.clone()),
        name: Some(name.clone()),
        uid: Some(uid.to_owned()),
        ..ObjectReference::default()
    }
}

/// Calls `changed` for each object that appears or changes, and with `None` for each that goes, for ever.
/// Drops `listed` once the first list is complete. Listing again after a break reports only the differences.
pub(crate) async fn follow<K>(api: Api<K>, labels: &str, listed: impl Send, mut changed: impl FnMut(Key, Option<K>))
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let what = format!("watch {}", api.resource_url());
    let mut config = watcher::Config::default().timeout(WATCH_SECONDS).page_size(PAGE_SIZE);
    config.label_selector = Some(labels.to_owned()).filter(|labels| !labels.is_empty());
    let mut events = pin!(watcher::watcher(api, config));
    let (mut versions, mut unconfirmed) = (HashMap::new(), HashMap::new());
    let (mut listed, mut outage) = (Some(listed), Outage::default());
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => unconfirmed.extend(versions.drain()),
            Ok(Event::InitApply(object) | Event::Apply(object)) => {
                let (key, version) = (key(&object), object.resource_version());
                versions.insert(key.clone(), version.clone());
                if unconfirmed.remove(&key) != Some(version) {
                    changed(key, Some(object));
                }
                outage.ended(&what);
            }
            Ok(Event::Delete(object)) => {
                versions.remove(&key(&object));
                changed(key(&object), None);
            }
            Ok(Event::InitDone) => {
                std::mem::take(&mut unconfirmed).into_keys().for_each(|key| changed(key, None));
                listed.take();
                outage.ended(&what);
            }
            // The watcher lists again by itself when its position has expired.
            Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
            Err(error) => {
                outage.failed(&what, Causes(&error));
                tokio::time::sleep(WATCH_RETRY).await;
            }
        }
    }
}
