//! A configuration, arranged for the request path.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use http::HeaderValue;
use tallygate_model::{
    config::{self, Settings, User},
    credential::Digest,
    endpoint::PriceList,
    order::Exec,
    route::Prefix,
};

use crate::{
    login::Verified,
    meter::{Account, Meter},
    proxy::Target,
    refusal::Dialect,
};

pub(crate) struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) by_name: HashMap<Arc<str>, Arc<Member>>,
    pub(crate) by_token: HashMap<Digest, Arc<Member>>,
}

/// The part of a policy that a change of users leaves alone.
pub(crate) struct Rules {
    pub(crate) settings: Arc<Settings>,
    pub(crate) routes: Vec<Route>,
    pub(crate) prices: PriceList,
    pub(crate) domain: Option<HeaderValue>,
}

pub(crate) struct Route {
    pub(crate) from: Prefix,
    pub(crate) public: bool,
    pub(crate) backend: Backend,
}

pub(crate) enum Backend {
    Http(Target),
    Usage,
    Exec(Exec),
}

/// A user as configured now. Any change to the user makes a new member, and so forgets what was verified.
pub(crate) struct Member {
    pub(crate) name: Arc<str>,
    pub(crate) header: HeaderValue,
    pub(crate) user: Arc<User>,
    pub(crate) account: Arc<Account>,
    pub(crate) verified: Verified,
    /// Held while the ledger is asked for this user, so that one user cannot fill its queue.
    pub(crate) asking: tokio::sync::Mutex<()>,
}

impl Policy {
    /// Takes over from `old` whatever has not changed.
    pub(crate) fn new(
        settings: &Arc<Settings>,
        users: &BTreeMap<Arc<str>, Arc<User>>,
        old: Option<&Self>,
        meter: &Meter,
    ) -> Self {
        let rules = old.map(|old| old.rules.clone()).filter(|rules| rules.settings == *settings);
        let member = |name: &Arc<str>, user: &Arc<User>| {
            let unchanged = old.and_then(|old| old.by_name.get(name)).filter(|member| member.user == *user);
            unchanged.cloned().or_else(|| Member::new(name, user, meter).map(Arc::new))
        };
        let by_name: HashMap<_, _> =
            users.iter().filter_map(|(name, user)| Some((name.clone(), member(name, user)?))).collect();
        let by_token = by_name
            .values()
            .flat_map(|member| member.user.tokens.iter().map(|&token| (token, member.clone())))
            .collect();
        Self { rules: rules.unwrap_or_else(|| Arc::new(Rules::new(settings))), by_name, by_token }
    }
}

impl Rules {
    fn new(settings: &Arc<Settings>) -> Self {
        let route = |route: &config::Route| Route {
            from: route.from.clone(),
            public: route.public,
            backend: match &route.backend {
                config::Backend::Http(upstream) => Backend::Http(Target::new(&route.from, upstream)),
                config::Backend::Usage => Backend::Usage,
                config::Backend::Exec(exec) => Backend::Exec(exec.clone()),
            },
        };
        Self {
            routes: settings.routes.iter().map(route).collect(),
            prices: PriceList::new(settings.endpoints.clone(), settings.default_price),
            domain: settings.domain.as_ref().and_then(|domain| domain.parse().ok()),
            settings: settings.clone(),
        }
    }
}

impl Backend {
    pub(crate) fn dialect(&self) -> Dialect {
        if let Self::Exec(_) = self { Dialect::Vigrid } else { Dialect::Own }
    }
}

impl Member {
    fn new(name: &Arc<str>, user: &Arc<User>, meter: &Meter) -> Option<Self> {
        Some(Self {
            name: name.clone(),
            header: HeaderValue::from_bytes(name.as_bytes()).ok()?,
            user: user.clone(),
            account: meter.account(name),
            verified: Verified::new(user.password_hashes.len()),
            asking: tokio::sync::Mutex::default(),
        })
    }
}

impl AsRef<Prefix> for Route {
    fn as_ref(&self) -> &Prefix {
        &self.from
    }
}
