//! All that runs only while this replica leads.

use std::sync::Arc;

use kube::runtime::events::{Recorder, Reporter};
use tokio_util::sync::CancellationToken;

use crate::{
    Operator,
    cluster::{self, Cluster},
    leader::Role,
    service::Services,
    sweep,
};

pub(crate) struct Term {
    pub(crate) operator: Arc<Operator>,
    pub(crate) cluster: Cluster,
    pub(crate) services: Services,
    pub(crate) recorder: Recorder,
    /// Cancelled once the first lists are complete. Compiling before would drop users who exist.
    pub(crate) listed: CancellationToken,
    pub(crate) ended: CancellationToken,
}

/// Leads until dropped, which ends every task of the term.
pub(crate) async fn lead(operator: &Arc<Operator>) {
    let reporter = Reporter { controller: "tallygate".into(), instance: Some(operator.options.pod_name.clone()) };
    let term = Arc::new(Term {
        operator: operator.clone(),
        cluster: Cluster::default(),
        services: Services::default(),
        recorder: Recorder::new(operator.client.clone(), reporter),
        listed: CancellationToken::new(),
        ended: CancellationToken::new(),
    });
    operator.role.send_replace(Role::Leader(term.clone()));
    let _resign = Resignation(term.clone());
    cluster::watch(&term);
    sweep::run(&term).await;
}

impl Term {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.child_token().run_until_cancelled_owned(task));
    }
}

struct Resignation(Arc<Term>);

impl Drop for Resignation {
    fn drop(&mut self) {
        self.0.ended.cancel();
        self.0.operator.role.send_if_modified(|role| {
            let led = matches!(role, Role::Leader(_));
            if led {
                *role = Role::Undecided;
            }
            led
        });
    }
}
