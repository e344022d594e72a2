//! A configuration, arranged for the request path.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::{Arc, OnceLock},
    time::Instant,
};

use foldhash::HashMap;
use http::{HeaderValue, Method};
use rustls::server::danger::ClientCertVerifier;
use tallygate_model::{
    config::{self, Settings, User},
    control::Control,
    credential::{Identifier, Proof},
    endpoint::PriceList,
    jwt::Trust,
    order::Exec,
    path::{NormalPath, TemplateSet},
    permit,
    route::Prefix,
    script::Shell,
};

use crate::{
    control::Share,
    login::{Issuer, Verified},
    meter::{Account, Meter},
    proxy::Target,
    refusal::{Dialect, Refusal},
    tenant::Home,
    tls,
};

pub(crate) struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) by_name: HashMap<Arc<str>, Arc<Member>>,
    pub(crate) by_identifier: HashMap<Identifier, Arc<Member>>,
    /// The members who have a password's hash, in the order of their names.
    pub(crate) hashed: Vec<Arc<Member>>,
}

/// The part of a policy that a change of users leaves alone.
pub(crate) struct Rules {
    pub(crate) settings: Arc<Settings>,
    pub(crate) since: Instant,
    pub(crate) routes: Vec<Route>,
    pub(crate) prices: PriceList,
    pub(crate) domain: Option<HeaderValue>,
    pub(crate) issuer: Option<Arc<Issuer>>,
    pub(crate) client_verifier: Option<Arc<dyn ClientCertVerifier>>,
}

pub(crate) struct Route {
    pub(crate) from: Prefix,
    /// `from`, as a header.
    pub(crate) prefix: HeaderValue,
    pub(crate) public: bool,
    pub(crate) add_slash: bool,
    pub(crate) backend: Backend,
}

pub(crate) enum Backend {
    Http(Box<Target>),
    Usage,
    Exec(Exec),
    /// Each with the host of its scripts.
    Shell(Shell, Box<Target>),
    Control(Control, Box<Target>),
}

/// A user as configured now. Any change to the user makes a new member, and so forgets what was verified.
pub(crate) struct Member {
    pub(crate) name: Arc<str>,
    pub(crate) header: HeaderValue,
    pub(crate) user: Arc<User>,
    /// Opened when first needed, since most of many users are not active at any one gate.
    account: OnceLock<Arc<Account>>,
    pub(crate) verified: Verified,
    /// Of the `allow` rules, built when first needed.
    templates: OnceLock<Box<TemplateSet>>,
    /// Held while the ledger is asked for this user, so that one user cannot fill its queue.
    pub(crate) asking: tokio::sync::Mutex<()>,
    pub(crate) share: Share,
}

impl Policy {
    /// Takes over from `old` whatever has not changed.
    pub(crate) fn new(
        settings: &Arc<Settings>,
        users: &BTreeMap<Arc<str>, Arc<User>>,
        old: Option<&Self>,
        home: &Home,
    ) -> Self {
        let rules = old.map(|old| old.rules.clone()).filter(|rules| rules.settings == *settings);
        let member = |name: &Arc<str>, user: &Arc<User>| {
            let unchanged = old.and_then(|old| old.by_name.get(name)).filter(|member| member.user == *user);
            unchanged.cloned().or_else(|| Member::new(name, user).map(Arc::new))
        };
        let by_name: HashMap<_, Arc<Member>> =
            users.iter().filter_map(|(name, user)| Some((name.clone(), member(name, user)?))).collect();
        let (mut by_identifier, mut hashed) = (HashMap::default(), Vec::new());
        for member in users.keys().filter_map(|name| by_name.get(name)) {
            hashed.extend(member.has_hashes().then(|| member.clone()));
            for credential in &member.user.credentials {
                if let Proof::Identifier(identifier) = &credential.proof {
                    by_identifier.insert(identifier.clone(), member.clone());
                }
            }
        }
        Self {
            rules: rules
                .unwrap_or_else(|| Arc::new(Rules::new(settings, old.and_then(|old| old.rules.issuer.as_ref()), home))),
            by_name,
            by_identifier,
            hashed,
        }
    }
}

impl Rules {
    /// Keeps the `old` issuer if it is the same, and with it its keys and its users' open streams.
    fn new(settings: &Arc<Settings>, old: Option<&Arc<Issuer>>, home: &Home) -> Self {
        let issuer = |trust: &Trust| {
            old.filter(|old| old.trust == *trust).cloned().unwrap_or_else(|| Arc::new(Issuer::new(trust)))
        };
        let host = |route: &config::Route| Box::new(Target::script_host(&home.scripts, &route.from));
        let route = |route: &config::Route| Route {
            from: route.from.clone(),
            prefix: route.from.public().parse().expect("a normal path holds only visible ASCII"),
            public: route.public,
            add_slash: route.add_slash,
            backend: match &route.backend {
                config::Backend::Http(proxy) => Backend::Http(Box::new(Target::new(proxy))),
                config::Backend::Usage => Backend::Usage,
                config::Backend::Exec(exec) => Backend::Exec(exec.clone()),
                config::Backend::Shell(shell) => Backend::Shell(shell.clone(), host(route)),
                config::Backend::Control(control) => Backend::Control(control.clone(), host(route)),
            },
        };
        Self {
            routes: settings.routes.iter().map(route).collect(),
            prices: PriceList::new(settings.endpoints.clone(), settings.default_price),
            domain: settings.domain.as_ref().and_then(|domain| domain.parse().ok()),
            issuer: settings.jwt.as_ref().map(issuer),
            client_verifier: settings.client_ca.as_deref().and_then(tls::client_verifier),
            settings: settings.clone(),
            since: Instant::now(),
        }
    }
}

impl Backend {
    pub(crate) fn dialect(&self) -> Dialect {
        match self {
            Self::Exec(_) => Dialect::Vigrid,
            Self::Control(..) => Dialect::Kea,
            Self::Http(_) | Self::Usage | Self::Shell(..) => Dialect::Own,
        }
    }
}

impl Member {
    /// The position of the first credential that has not expired and `matches`.
    pub(crate) fn find_credential(&self, matches: impl Fn(usize, &Proof) -> bool) -> Option<usize> {
        self.user
            .credentials
            .iter()
            .enumerate()
            .position(|(index, credential)| credential.is_current() && matches(index, &credential.proof))
    }

    pub(crate) fn account(&self, meter: &Meter) -> &Account {
        self.account.get_or_init(|| meter.account(&self.name))
    }

    pub(crate) fn has_hashes(&self) -> bool {
        self.user.credentials.iter().any(|credential| matches!(credential.proof, Proof::PasswordHash(_)))
    }

    /// Whether the user, once logged in, may come from `address` and make this `request`.
    pub(crate) fn authorise(
        &self,
        rules: &Rules,
        address: IpAddr,
        request: Option<(&Method, &NormalPath<'_>)>,
    ) -> Result<(), Refusal> {
        let user = &self.user;
        let permitted = user.allow.as_ref().zip(request).is_none_or(|(allow, (method, path))| {
            let templates =
                self.templates.get_or_init(|| Box::new(TemplateSet::new(allow.iter().map(|rule| &rule.path))));
            permit::permits(allow, templates, method.as_str(), path)
        });
        if !rules.settings.acl.admits(address) || user.acl.as_ref().is_some_and(|acl| !acl.admits(address)) {
            Err(Refusal::AddressDenied)
        } else if user.suspended {
            Err(Refusal::UserSuspended)
        } else {
            permitted.then_some(()).ok_or(Refusal::NotPermitted)
        }
    }

    fn new(name: &Arc<str>, user: &Arc<User>) -> Option<Self> {
        Some(Self {
            name: name.clone(),
            header: HeaderValue::from_bytes(name.as_bytes()).ok()?,
            user: user.clone(),
            account: OnceLock::new(),
            verified: Verified::new(user.credentials.len()),
            templates: OnceLock::new(),
            asking: tokio::sync::Mutex::default(),
            share: Share::default(),
        })
    }
}

impl AsRef<Prefix> for Route {
    fn as_ref(&self) -> &Prefix {
        &self.from
    }
}
