//! One service's gate.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use prometheus::proto::MetricFamily;
use tallygate_model::config::{Config, Tls};
use tallygate_runtime::logs::Causes;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::{
    Inquiry, lock,
    meter::Meter,
    metrics::Metrics,
    policy::Policy,
    question::Asker,
    refusal::Refusal,
    server::Server,
    tls::{TlsError, Transport},
};

/// Leaves time for the last report within Kubernetes' default grace period of 30 s.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Gate {
    core: Arc<Core>,
    bind: IpAddr,
    server: Mutex<Server>,
    /// Why the gate does not serve.
    fault: Mutex<Option<String>>,
}

/// What the threads that serve requests share.
pub(crate) struct Core {
    pub(crate) service: String,
    /// Absent while the gate admits nobody. Swapped whole, and read once for each request.
    pub(crate) policy: ArcSwapOption<Policy>,
    pub(crate) transport: ArcSwapOption<Transport>,
    pub(crate) meter: Meter,
    pub(crate) metrics: Metrics,
    pub(crate) asker: Asker,
    /// Whether pinned files have changed.
    tampered: AtomicBool,
    /// The same as `retired`, for the request path, where a token's lock would be a global one.
    retiring: AtomicBool,
    pub(crate) retired: CancellationToken,
    /// Ends the requests that a drain has waited for long enough.
    pub(crate) aborted: CancellationToken,
}

#[derive(Debug, thiserror::Error)]
pub enum GateError {
    #[error("no configuration: the AuthService is missing or invalid")]
    NoConfiguration,
    #[error("no certificate")]
    NoCertificate,
    #[error("cannot use the certificate")]
    Certificate(#[from] TlsError),
    #[error("cannot listen on {address}; choose another spec.port")]
    Listen { address: SocketAddr, source: io::Error },
}

impl Gate {
    /// A gate that admits nobody yet, and the questions that it will have for the ledger and the runner of jobs.
    pub fn new(service: &str, bind: IpAddr, meter: Meter) -> (Self, mpsc::Receiver<Inquiry>) {
        let (asker, asked) = Asker::new();
        let core = Arc::new(Core {
            service: service.to_owned(),
            policy: ArcSwapOption::empty(),
            transport: ArcSwapOption::empty(),
            meter,
            metrics: Metrics::new(service),
            asker,
            tampered: AtomicBool::new(false),
            retiring: AtomicBool::new(false),
            retired: CancellationToken::new(),
            aborted: CancellationToken::new(),
        });
        let fault = Mutex::new(Some("no configuration yet".into()));
        (Self { server: Mutex::new(Server::new(core.clone())), core, bind, fault }, asked)
    }

    /// Enforces `config` from the next request on, on open connections too. After an error the gate takes no new
    /// clients, and applying the same configuration again tries again.
    pub fn apply(&self, config: &Config) -> Result<(), GateError> {
        let result = self.try_apply(config);
        *lock(&self.fault) = result.as_ref().err().map(|error| Causes(error).to_string());
        result
    }

    fn try_apply(&self, config: &Config) -> Result<(), GateError> {
        let core = &self.core;
        let Some(settings) = &config.settings else {
            core.policy.store(None);
            return Err(GateError::NoConfiguration);
        };
        let transport = match &settings.tls {
            Tls::Disabled => Ok(Arc::new(Transport::Plain)),
            Tls::Enabled(identity) => Transport::secure(identity, core.transport.load_full()).map_err(GateError::from),
            Tls::Unavailable => Err(GateError::NoCertificate),
        };
        core.transport.store(transport.as_ref().ok().cloned());
        transport.inspect_err(|_| core.policy.store(None))?;

        if !config.has_quotas() {
            core.meter.forget_quotas();
        }
        let policy = Policy::new(settings, &config.users, core.policy.load().as_deref(), &core.meter);
        core.policy.store(Some(Arc::new(policy)));

        let address = SocketAddr::new(self.bind, settings.port);
        lock(&self.server).serve(address, settings.threads).map_err(|source| GateError::Listen { address, source })
    }

    /// Admits nobody and frees the port, until the next [`Self::apply`].
    pub fn withdraw(&self) {
        let _ = self.apply(&Config::default());
        lock(&self.server).unbind();
    }

    /// While the configuration's files are not as pinned, the gate answers 503 to all but a health check or a reload.
    pub fn set_tampered(&self, tampered: bool) {
        self.core.tampered.store(tampered, Ordering::Relaxed);
    }

    pub fn ready(&self) -> Result<(), String> {
        lock(&self.fault).clone().map_or(Ok(()), Err)
    }

    pub fn meter(&self) -> &Meter {
        &self.core.meter
    }

    pub fn metrics(&self) -> Vec<MetricFamily> {
        self.core.metrics.gather(&self.core.meter, self.ready().is_ok())
    }

    /// Keeps serving, but ends each connection after its request, so that clients move to other gates.
    pub fn retire(&self) {
        self.core.retiring.store(true, Ordering::Relaxed);
        self.core.retired.cancel();
    }

    /// Stops listening, finishes the open requests and closes the meter, whose next reports are its last.
    pub async fn stop(&self) {
        *lock(&self.fault) = Some("shutting down".into());
        self.retire();
        let workers = lock(&self.server).close();
        if tokio::time::timeout(DRAIN_TIMEOUT, workers.wait()).await.is_err() {
            tracing::warn!(service = self.core.service, "ending the requests that are still open");
            self.core.aborted.cancel();
            workers.wait().await;
        }
        self.core.meter.close();
    }
}

impl Core {
    pub(crate) fn check_integrity(&self) -> Result<(), Refusal> {
        if self.tampered.load(Ordering::Relaxed) { Err(Refusal::IntegrityCheckFailed) } else { Ok(()) }
    }

    pub(crate) fn is_retiring(&self) -> bool {
        self.retiring.load(Ordering::Relaxed)
    }
}
