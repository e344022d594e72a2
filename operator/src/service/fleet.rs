//! How a service's gates are doing.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{Connected, Service, compiler::Since};
use crate::{cluster::GatePod, lock, term::Term};

/// How long a pod that takes traffic is waited for after it is first missed, as when the operator has just started.
const RECONNECT_GRACE: Duration = Duration::from_secs(15);
/// Gates usually confirm within milliseconds, so a status that says "waiting" is not worth writing before this.
const CONFIRM_GRACE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Fleet {
    /// The pods that are not terminating.
    pub(super) pods: Vec<Arc<GatePod>>,
    /// By their pod's UID.
    pub(super) connected: HashMap<String, Connected>,
    /// Pods that take traffic but are not connected, and since when.
    missing: HashMap<String, Instant>,
    lowest_revision: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Enforcement {
    Everywhere,
    /// Not yet, but it is too early to say so.
    Soon,
    Lagging,
}

impl Fleet {
    pub(super) fn survey(&mut self, term: &Term, service: &Service) {
        self.pods = term.cluster.pods_of(&service.id).into_iter().filter(|pod| !pod.terminating).collect();
        self.pods.sort_by(|a, b| a.name.cmp(&b.name));
        self.connected = lock(&service.gates).values().map(|gate| (gate.gate.holder.clone(), gate.clone())).collect();
        let configured = |pod: &GatePod| self.connected.get(&pod.uid).is_some_and(|gate| gate.applied > 0);
        let missing = self.pods.iter().filter(|pod| pod.has_gate && pod.ready && !configured(pod));
        let since = |uid: &String| self.missing.get(uid).copied().unwrap_or_else(Instant::now);
        self.missing = missing.map(|pod| (pod.uid.clone(), since(&pod.uid))).collect();
        let lowest = self.connected.values().map(|gate| gate.applied).min().unwrap_or(u64::MAX);
        self.lowest_revision = if self.is_settling() { 0 } else { lowest };
    }

    /// Whether a gate is expected back.
    pub(super) fn is_settling(&self) -> bool {
        self.missing.values().any(|since| since.elapsed() < RECONNECT_GRACE)
    }

    /// A pod that takes traffic with a configuration that nobody can change.
    pub(super) fn cut_off(&self) -> Option<&GatePod> {
        let overdue =
            |pod: &&GatePod| self.missing.get(&pod.uid).is_some_and(|since| since.elapsed() >= RECONNECT_GRACE);
        self.pods.iter().map(Arc::as_ref).find(overdue)
    }

    pub(super) fn enforcement(&self, since: Since) -> Enforcement {
        if since.revision <= self.lowest_revision {
            Enforcement::Everywhere
        } else if since.at.elapsed() < CONFIRM_GRACE {
            Enforcement::Soon
        } else {
            Enforcement::Lagging
        }
    }
}
