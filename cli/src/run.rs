//! `tallygate run`: gates and ledger on one machine.

mod agents;
mod files;
mod management;
mod scripts;
mod service;
mod status;

use std::{
    collections::{BTreeSet, HashMap},
    fs::File,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use futures::future::join_all;
use jiff::Timestamp;
use tallygate_crds::certificate;
use tallygate_ledger::Ledger;
use tallygate_model::{
    config::Identity,
    control::{Action, Reply},
    usage::ServiceId,
};
use tallygate_runner::{Limits, Platform};
use tallygate_runtime::{admin, logs::Causes, net, signal};
use tallygate_sidecar::management::{Api, Hub, private_address};
use tokio::{
    signal::unix::{self, SignalKind},
    sync::{mpsc, watch},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use self::{
    agents::Agents,
    files::Files,
    scripts::Hosts,
    service::{Backends, Request, Service},
    status::{Status, View},
};
use crate::{
    host::Host,
    manifest::{Diagnostic, Sources},
    project::Project,
    state::{LedgerUrl, State, write_private},
    store::Store,
    user::machine::Roster,
};

const POLL: Duration = Duration::from_millis(200);
/// Compiling again finds certificates that are due.
const RESYNC: Duration = Duration::from_secs(3600);
/// `tallygate usage` holds the lock for a moment, and a process that is ending for a little longer.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(mut_arg("paths", |paths| paths.required(false).required_unless_present("management")))]
pub(crate) struct Options {
    #[command(flatten)]
    sources: Sources,
    /// Where to keep the ledger, counters and certificates [default: a temporary directory, so the bill is not kept]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// The address on which each service listens, at its port
    #[arg(long, default_value = "127.0.0.1", value_name = "IP")]
    bind: IpAddr,
    /// Where to serve /metrics, /readyz and /healthz
    #[arg(long, default_value = "127.0.0.1:9480", value_name = "ADDR")]
    admin: SocketAddr,
    /// Serve GAP-8's Management API on this private address, such as 127.0.0.1:6668
    #[arg(long, value_name = "ADDR", value_parser = private_address)]
    management: Option<SocketAddr>,
    /// Answer 503 while the files differ from those last read, and read them only on SIGHUP or an `exec` route's reload
    #[arg(long)]
    pin: bool,
    #[command(flatten)]
    ledger: LedgerUrl,
    #[command(flatten)]
    limits: Limits,
}

struct Machine {
    bind: IpAddr,
    state: State,
    ledger: Ledger,
    backends: Backends,
    scripts: Hosts,
    agents: Agents,
    certificates: HashMap<ServiceId, Identity>,
    /// What has been logged about the manifests as they are now.
    logged: BTreeSet<Diagnostic>,
    /// As it was last saved.
    roster: Option<Roster>,
    hub: Option<Arc<Hub>>,
    /// Whether pinned files have changed.
    tampered: bool,
    view: watch::Sender<View>,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let terminated = signal::termination()?;
    let hangups = unix::signal(SignalKind::hangup())?;
    let temporary;
    let root = match &options.state {
        Some(root) => root,
        None => {
            tracing::warn!("without --state, the bill and the certificates are not kept");
            temporary = tempfile::tempdir()?;
            temporary.path()
        }
    };
    let state = State::create(root)?;
    let mut files = Files::read(options.sources.and(state.users()))?;
    let lock = acquire(&state).await?.with_context(|| format!("another `tallygate run` uses {}", root.display()))?;
    if options.ledger.location().is_none() && state.has_lost_its_ledger() {
        tracing::error!(
            "the ledger is missing or empty, so the bill and the quotas start anew; `tallygate ledger restore` merges a backup"
        );
    }
    let ledger = Ledger::new(&options.ledger.location().unwrap_or_else(|| state.ledger()))?;
    match state.recover(&ledger, &lock).await {
        Ok(()) => {}
        Err(error @ tallygate_ledger::Error::Newer { .. }) => return Err(error.into()),
        Err(error) => {
            tracing::error!(error = %Causes(&error), "cannot open the ledger; counts are kept until it opens")
        }
    }
    let admin_listener = net::listen(options.admin).context("choose another --admin address")?;
    let api_listener =
        options.management.map(net::listen).transpose().context("choose another --management address")?;

    let (runner, (requests, requested)) = (Host::runner(Store::new(root), &ledger, options.limits), mpsc::channel(1));
    runner.platform.load();
    let mut machine = Machine {
        bind: options.bind,
        scripts: Hosts::new().context("cannot make a temporary directory")?,
        agents: Agents::new(state.control(), options.bind),
        state,
        ledger,
        backends: Backends { runner: runner.clone(), requests, pinned: options.pin },
        certificates: HashMap::new(),
        logged: BTreeSet::new(),
        roster: None,
        hub: None,
        tampered: false,
        view: watch::Sender::default(),
    };
    let result = async {
        machine.start(&files).await?;
        runner.start();
        if let Some(listener) = api_listener {
            tokio::spawn(machine.manage(terminated.clone()).serve(listener));
        }
        tracing::info!(admin = %admin_listener.local_addr()?, "started");
        tokio::spawn(admin::serve(
            admin_listener,
            Status(machine.view.subscribe(), machine.ledger.clone(), machine.hub.clone()),
        ));
        Ok(terminated.run_until_cancelled(machine.follow(&mut files, hangups, requested)).await.unwrap_or_default())
    }
    .await;
    let services = machine.view.borrow().services.clone();
    let (safe, safe_too, ()) = tokio::join!(
        join_all(services.values().map(|service| service.stop())),
        join_all(machine.hub.iter().map(|hub| hub.stop())),
        runner.platform.stop()
    );
    machine.scripts.stop().await;
    let _ = tokio::time::timeout(LOCK_PATIENCE, machine.ledger.close()).await;
    ensure!(
        safe.into_iter().chain(safe_too).all(|safe| safe),
        "some counts could be written nowhere; the log above has them"
    );
    result
}

async fn acquire(state: &State) -> anyhow::Result<Option<File>> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match state.try_lock()? {
            None if Instant::now() < deadline => sleep(POLL).await,
            lock => return Ok(lock),
        }
    }
}

/// Whether that worked. The cause is only logged: it may quote the files, which are not every user's to read.
fn reread(files: &mut Files) -> bool {
    files.reread().inspect_err(|error| tracing::error!("cannot reload: {error:#}")).is_ok()
}

impl Machine {
    async fn start(&mut self, files: &Files) -> anyhow::Result<()> {
        let project = self.compile(files);
        if let Some(duplicate) = project.duplicates.first() {
            bail!("{duplicate}");
        }
        self.apply(project, files).await;
        let services = &self.view.borrow().services;
        let faults: Vec<_> = services.iter().filter_map(|(id, service)| service.fault(id)).collect();
        ensure!(services.is_empty() || faults.len() < services.len(), "{}", faults.join("; "));
        Ok(())
    }

    /// Serves what the Management API has made before, and returns that API.
    fn manage(&mut self, shutdown: CancellationToken) -> Api {
        self.certificate(&management::default_certificate(), None);
        self.hub = Some(management::hub(self.bind, &self.state, &self.ledger));
        let (view, bind, since) = (self.view.subscribe(), self.bind, Timestamp::now());
        Api {
            resources: Box::new(move || management::resources(&view.borrow(), bind, since)),
            hub: self.hub.clone(),
            shutdown,
        }
    }

    /// Ends when a command says so.
    async fn follow(
        &mut self,
        files: &mut Files,
        mut hangups: unix::Signal,
        mut requests: mpsc::Receiver<Request>,
    ) -> ExitCode {
        let mut compiled = Instant::now();
        loop {
            tokio::select! {
                () = sleep(POLL) => {}
                _ = hangups.recv() => drop(self.reload(files).await),
                Some(request) = requests.recv() => match request {
                    Request::Reload(done) => drop(done.send(self.reload(files).await)),
                    Request::Control(key, action, done) => {
                        let exit = if let Action::Shutdown { exit_value } = action { Some(exit_value) } else { None };
                        let reply = self.control(&key, action, files).await;
                        let _ = done.send(reply.unwrap_or_else(|error| Reply::error(format!("{error:#}"))));
                        if let Some(exit) = exit {
                            return exit.into();
                        }
                    }
                },
            }
            if !self.backends.pinned && files.refresh() || compiled.elapsed() > RESYNC {
                self.rebuild(files).await;
                compiled = Instant::now();
            }
            self.check_pin(files);
            self.backends.runner.platform.read_inbox().await;
        }
    }

    /// Whether the files could be read.
    async fn reload(&mut self, files: &mut Files) -> bool {
        let reread = reread(files);
        if reread {
            self.rebuild(files).await;
            self.check_pin(files);
        }
        reread
    }

    async fn control(&mut self, key: &agents::Key, action: Action, files: &mut Files) -> anyhow::Result<Reply> {
        tracing::info!(service = %key.0, route = key.1, ?action, "carrying out a control command");
        match action {
            Action::Set(agent) => self.agents.set(key, agent)?,
            Action::Reload => {
                ensure!(reread(files), "the files have a mistake; see the log");
                self.agents.reload(key);
            }
            Action::Write { filename } => return self.agents.write(key, filename.as_deref()),
            Action::Shutdown { .. } => return Ok(Reply::success("Control Agent is shutting down")),
        }
        self.rebuild(files).await;
        Ok(Reply::success("Configuration applied successfully."))
    }

    fn check_pin(&mut self, files: &mut Files) {
        if self.backends.pinned {
            if !std::mem::replace(&mut self.tampered, !files.are_unchanged()) && self.tampered {
                tracing::error!("the pinned files have changed; answering 503 until they are reloaded or put back");
            }
            self.view.borrow().services.values().for_each(|service| service.gate.tenant().set_tampered(self.tampered));
        }
    }

    async fn rebuild(&mut self, files: &Files) {
        let project = self.compile(files);
        self.apply(project, files).await;
    }

    fn compile(&mut self, files: &Files) -> Project {
        if self.hub.is_some() {
            self.certificate(&management::default_certificate(), None);
        }
        let seed = self.state.id().to_owned();
        Project::compile(files.resources(), &seed, |id, spec| self.certificate(id, spec.domain.as_deref()))
    }

    async fn apply(&mut self, mut project: Project, files: &Files) {
        self.agents.apply(&mut project.directory.configs);
        let (directory, host) = (Arc::new(project.directory), &self.backends.runner.platform);
        host.directory.send_replace(directory.clone());
        let mut problems: Vec<_> =
            project.problems.into_iter().map(|(_, problem)| problem).chain(project.duplicates).collect();
        problems.extend(self.scripts.apply(&project.services, &directory));
        for (resource, job) in project.jobs {
            let submitted = match host.stored(&job.key) {
                Ok(None) => host.create(job).await,
                Ok(Some(stored)) if stored.spec == job.spec => Ok(()),
                Ok(Some(_)) => Err(anyhow!("is immutable; to run the job again, give it a new name")),
                Err(error) => Err(error),
            };
            problems.extend(submitted.err().map(|error| resource.diagnose(&format!("spec: {error:#}"))));
        }
        let problems: BTreeSet<_> = problems.into_iter().collect();
        problems.difference(&self.logged).for_each(|problem| tracing::error!("{problem}"));
        project.notes.iter().filter(|note| !self.logged.contains(note)).for_each(|note| tracing::info!("{note}"));

        let mut services = self.view.borrow().services.clone();
        services
            .iter()
            .filter(|(id, _)| !directory.configs.contains_key(id))
            .for_each(|(id, service)| service.withdraw(id));
        for id in directory.configs.keys() {
            services.entry(id.clone()).or_insert_with(|| {
                Service::start(
                    id,
                    self.bind,
                    &self.state,
                    self.scripts.directory(id),
                    &self.ledger,
                    self.backends.clone(),
                )
            });
        }
        self.view.send_replace(View { services: services.clone(), problems: problems.len() + files.broken() });
        self.logged = problems.into_iter().chain(project.notes).collect();
        join_all(directory.configs.iter().map(|(id, config)| services[id].configure(id, config))).await;
        if self.roster.as_ref() != Some(&project.roster) {
            let json = serde_json::to_string(&project.roster).map_err(Into::into);
            match json.and_then(|json| write_private(&self.state.roster(), &json)) {
                Ok(()) => self.roster = Some(project.roster),
                Err(error) => {
                    tracing::error!(%error, "cannot save the list of users, so `tallygate user` shows an old one")
                }
            }
        }
    }

    fn certificate(&mut self, id: &ServiceId, domain: Option<&str>) -> Option<Identity> {
        let (mut names, now) = (certificate::gate_names(id, domain), Timestamp::now());
        names.extend(Some(self.bind).filter(|ip| !ip.is_unspecified() && !ip.is_loopback()).map(|ip| ip.to_string()));
        let known = self.certificates.get(id).cloned().or_else(|| self.state.load_certificate(id));
        let identity = known.filter(|identity| certificate::is_current(identity, &names, now)).or_else(|| {
            let identity = certificate::self_signed(&names, now).ok()?;
            match self.state.save_certificate(id, &identity) {
                Ok(()) => tracing::info!(service = %id, file = %self.state.certificate_path(id).display(), "made a certificate"),
                Err(error) => tracing::error!(service = %id, %error, "cannot save the certificate; a restart will change it"),
            }
            Some(identity)
        })?;
        self.certificates.insert(id.clone(), identity.clone());
        Some(identity)
    }
}
