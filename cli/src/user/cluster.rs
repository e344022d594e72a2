//! The users of a cluster's namespace.

use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DeleteParams, DynamicObject, ListParams, PostParams},
};
use serde::Deserialize;
use serde_json::Value;
use tallygate_crds::{AuthService, ServiceUser};

use super::{Listed, Standing};
use crate::cluster::explain;

/// Untyped, so that one resource from a newer release does not hide the others.
pub(super) struct Cluster {
    users: Api<DynamicObject>,
    services: Api<AuthService>,
}

impl Cluster {
    pub(super) fn new(client: Client, namespace: Option<String>) -> Self {
        let namespace = namespace.unwrap_or_else(|| client.default_namespace().into());
        let users = Api::namespaced_with(client.clone(), &namespace, &ApiResource::erase::<ServiceUser>(&()));
        Self { users, services: Api::namespaced(client, &namespace) }
    }

    pub(super) async fn services(&self) -> anyhow::Result<Vec<String>> {
        Ok(self
            .services
            .list_metadata(&ListParams::default())
            .await
            .map_err(explain)?
            .iter()
            .map(ResourceExt::name_any)
            .collect())
    }

    pub(super) async fn users(&self) -> anyhow::Result<Vec<Listed>> {
        Ok(self.users.list(&ListParams::default()).await.map_err(explain)?.iter().map(listed).collect())
    }

    pub(super) async fn user(&self, name: &str) -> anyhow::Result<Option<Listed>> {
        Ok(self.users.get_opt(name).await.map_err(explain)?.as_ref().map(listed))
    }

    pub(super) async fn create(&self, resource: &Value) -> anyhow::Result<()> {
        self.users
            .create(&PostParams::default(), &DynamicObject::deserialize(resource)?)
            .await
            .map(drop)
            .map_err(explain)
    }

    pub(super) async fn delete(&self, name: &str) -> anyhow::Result<()> {
        self.users.delete(name, &DeleteParams::default()).await.map(drop).map_err(explain)
    }
}

fn listed(user: &DynamicObject) -> Listed {
    let (name, spec, status) = (user.name_any(), &user.data["spec"], &user.data["status"]);
    let holds = |kind: &str| {
        let mut conditions = status["conditions"].as_array().into_iter().flatten();
        conditions.find(|condition| condition["type"] == kind && condition["status"] == "True")
    };
    let standing = match holds("Stalled") {
        _ if status["observedGeneration"].as_i64() != user.metadata.generation => Standing::Pending,
        Some(stalled) => Standing::Broken(stalled["message"].as_str().unwrap_or_default().into()),
        None if spec["suspended"] == true => Standing::Suspended,
        None if holds("Ready").is_some() => Standing::Ready,
        None => Standing::Pending,
    };
    Listed {
        namespace: user.namespace().unwrap_or_default(),
        service: spec["service"].as_str().unwrap_or_default().into(),
        username: spec["username"].as_str().unwrap_or(&name).into(),
        name,
        standing,
    }
}
