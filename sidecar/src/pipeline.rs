//! The way of one request: address list, route, login, limits, backend, count.

mod charge;
mod head;

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{
    HeaderMap, HeaderName, HeaderValue, Request, Response, Uri,
    header::{CONNECTION, RETRY_AFTER},
};
use hyper::body::Incoming;
use tallygate_model::{
    acl,
    config::Tls,
    endpoint::Item,
    limit::{Allowance, Quota},
    path::NormalPath,
    route::{self, Unrouted},
};

pub(crate) use self::{charge::Charge, head::MAX_HEAD_BYTES};
use crate::{
    body::Content,
    exec,
    gate::Core,
    login,
    meter::{Denied, Ticket},
    policy::{Backend, Member, Policy, Route},
    proxy,
    refusal::{Dialect, Refusal, Refused},
    server::{Client, Worker},
    statement,
};

static LIMIT: HeaderName = HeaderName::from_static("ratelimit-limit");
static REMAINING: HeaderName = HeaderName::from_static("ratelimit-remaining");
static RESET: HeaderName = HeaderName::from_static("ratelimit-reset");

pub(crate) type Answer = Result<Response<Content>, Refused>;

/// A request that has found its route. Backends log it in and admit it through this.
pub(crate) struct Call<'a, 'p> {
    pub(crate) worker: &'a Worker,
    pub(crate) client: &'a Client,
    pub(crate) policy: &'p Policy,
    pub(crate) route: &'p Route,
    pub(crate) path: &'a NormalPath<'a>,
    /// The path after the route's prefix.
    pub(crate) rest: &'a str,
    /// The client's address, which may lie behind the peer's.
    pub(crate) address: IpAddr,
    visit: &'a mut Visit<'p>,
}

/// What has been learnt about a request, whether or not it gets through.
#[derive(Default)]
struct Visit<'p> {
    address: Option<IpAddr>,
    dialect: Dialect,
    member: Option<&'p Arc<Member>>,
    allowance: Option<Allowance>,
}

pub(crate) async fn serve(worker: &Worker, client: &Client, request: Request<Incoming>) -> Response<Content> {
    let (core, started) = (&worker.core, Instant::now());
    let policy = core.policy.load_full();
    let settings = policy.as_ref().map(|policy| &policy.rules.settings);
    let (method, uri) = (request.method().clone(), request.uri().clone());
    // A plain connection from before TLS was turned on carries no further credentials.
    let outdated = !client.secure && settings.is_some_and(|settings| settings.tls != Tls::Disabled);

    let mut visit = Visit::default();
    let answer = match &policy {
        Some(policy) => respond(worker, client, policy, &uri, request, &mut visit).await,
        None => Err(Refusal::NotConfigured.into()),
    };
    let refusal = answer.as_ref().err().map(|refused| refused.refusal);
    let mut response = answer.unwrap_or_else(|refused| {
        core.metrics.refused(refused.refusal);
        refused.response(visit.dialect, settings.map_or(&[], |settings| &settings.methods))
    });
    if let Some(allowance) = visit.allowance {
        announce(response.headers_mut(), allowance, refusal);
    }
    if outdated || core.is_retiring() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }

    let seconds = started.elapsed().as_secs_f64();
    if refusal.is_none_or(Refusal::is_failure) {
        core.metrics.duration.observe(seconds);
    }
    if settings.is_some_and(|settings| settings.access_log) {
        tracing::info!(
            target: "access",
            service = core.service,
            client = %visit.address.unwrap_or(client.peer),
            user = visit.member.map(|member| &*member.name),
            method = method.as_str(),
            path = uri.path(),
            status = response.status().as_u16(),
            reason = refusal.map(Refusal::reason),
            seconds,
            "request",
        );
    }
    response
}

async fn respond<'p>(
    worker: &Worker,
    client: &Client,
    policy: &'p Policy,
    uri: &Uri,
    request: Request<Incoming>,
    visit: &mut Visit<'p>,
) -> Answer {
    let settings = &policy.rules.settings;
    head::check(&request)?;
    let path = NormalPath::parse(uri.path());
    let routed = path.as_ref().map_err(|_| Refusal::InvalidPath).and_then(|path| {
        match route::select(&policy.rules.routes, path) {
            Ok((route, rest)) => Ok((path, route, rest)),
            Err(Unrouted::NoMatch) => Err(Refusal::NoRoute),
            Err(Unrouted::Ambiguous) => Err(Refusal::AmbiguousPath),
        }
    });
    // The route only decides how a refused address is told so.
    visit.dialect = routed.map_or(Dialect::Own, |(_, route, _)| route.backend.dialect());
    let forwarded_for = request.headers().get_all(&proxy::FOR).into_iter().map(HeaderValue::as_bytes);
    visit.address = acl::client(client.peer, forwarded_for, &settings.trusted_proxies);
    let address = visit.address.filter(|&address| settings.acl.admits(address)).ok_or(Refusal::AddressDenied)?;

    let (path, route, rest) = routed?;
    if !matches!(route.backend, Backend::Exec(_)) {
        worker.core.check_integrity()?;
    }
    let call = Call { worker, client, policy, route, path, rest, address, visit };
    match &route.backend {
        Backend::Http(target) => proxy::serve(call, target, request).await,
        Backend::Usage => Box::pin(statement::serve(call, request)).await,
        Backend::Exec(settings) => Box::pin(exec::serve(call, settings, request)).await,
    }
}

impl<'a, 'p> Call<'a, 'p> {
    pub(crate) fn core(&self) -> &'a Core {
        &self.worker.core
    }

    pub(crate) async fn log_in(&mut self, headers: &HeaderMap) -> Result<&'p Member, Refusal> {
        let member = login::authenticate(self.core(), self.policy, headers).await?;
        self.visit.member = Some(member);
        if member.user.acl.as_ref().is_some_and(|acl| !acl.admits(self.address)) {
            Err(Refusal::AddressDenied)
        } else if member.user.suspended {
            Err(Refusal::UserSuspended)
        } else {
            Ok(member)
        }
    }

    /// Applies the rate limit alone. What is free of charge is open to a user whose quota is used up.
    pub(crate) fn admit_free(&mut self, member: &'p Member) -> Result<(), Refusal> {
        self.take_ticket(member, None).map(drop)
    }

    /// Applies both limits, and opens the request's charge.
    pub(crate) fn admit<'c>(&mut self, member: &'p Member, item: Item<'c>) -> Result<Charge<'c>, Refusal>
    where
        'a: 'c,
        'p: 'c,
    {
        let ticket = self.take_ticket(member, member.user.quota)?;
        Ok(Charge::new(self.core(), ticket, item, self.policy.rules.settings.currency))
    }

    pub(crate) fn request_timeout(&self) -> Duration {
        self.visit
            .member
            .and_then(|member| member.user.request_timeout)
            .unwrap_or(self.policy.rules.settings.request_timeout)
    }

    pub(crate) fn response_timeout(&self) -> Duration {
        self.visit
            .member
            .and_then(|member| member.user.response_timeout)
            .unwrap_or(self.policy.rules.settings.response_timeout)
    }

    /// Reads a whole body of at most `limit` bytes.
    pub(crate) async fn read(&self, body: Incoming, limit: usize) -> Result<bytes::Bytes, Refusal> {
        crate::body::read(body, limit, self.request_timeout()).await
    }

    fn take_ticket(&mut self, member: &'p Member, quota: Option<Quota>) -> Result<Ticket<'p>, Refusal> {
        let (result, allowance) = match member.account.admit(member.user.rate_limit, quota) {
            Ok((ticket, allowance)) => (Ok(ticket), allowance),
            Err(Denied::Rate(allowance)) => (Err(Refusal::RateLimited), Some(allowance)),
            Err(Denied::Quota(allowance)) => (Err(Refusal::QuotaExceeded), Some(allowance)),
            Err(Denied::QuotaUnknown) => (Err(Refusal::LedgerUnavailable), None),
        };
        self.visit.allowance = allowance;
        result
    }
}

fn announce(headers: &mut HeaderMap, allowance: Allowance, refusal: Option<Refusal>) {
    headers.insert(&LIMIT, allowance.limit.into());
    headers.insert(&REMAINING, allowance.remaining.into());
    headers.insert(&RESET, allowance.reset_seconds().into());
    if let Some(Refusal::RateLimited | Refusal::QuotaExceeded) = refusal {
        headers.insert(RETRY_AFTER, allowance.reset_seconds().into());
    }
}
