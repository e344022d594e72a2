//! The way of one request: route, authenticate, limit, backend, count.

use std::{sync::Arc, time::Instant};

use http::{
    HeaderMap, HeaderName, HeaderValue, Request, Response, Uri, Version,
    header::{CONNECTION, HOST, RETRY_AFTER, TRANSFER_ENCODING},
};
use hyper::body::Incoming;
use tallygate_model::{
    config::{Tls, User},
    endpoint::Item,
    limit::Allowance,
    money::Currency,
    path::NormalPath,
    route::{self, Unrouted},
    usage::MAX_COUNT,
};

use crate::{
    body::Content,
    gate::Core,
    login,
    meter::{Denied, Outcome, Ticket},
    policy::{Backend, Member, Policy},
    proxy::{self, Delivery, Forward, UNITS},
    refusal::Refusal,
    server::{Client, Worker},
    statement,
};

pub(crate) const MAX_HEAD_BYTES: usize = 64 * 1024;

static LIMIT: HeaderName = HeaderName::from_static("ratelimit-limit");
static REMAINING: HeaderName = HeaderName::from_static("ratelimit-remaining");
static RESET: HeaderName = HeaderName::from_static("ratelimit-reset");

/// What has been learnt about a request, whether or not it gets through.
#[derive(Default)]
struct Visit<'p> {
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
    let result = match &policy {
        Some(policy) => respond(worker, client, policy, &uri, request, &mut visit).await,
        None => Err(Refusal::NotConfigured),
    };
    let refusal = result.as_ref().err().copied();
    let mut response = result.unwrap_or_else(|refusal| {
        core.metrics.refused(refusal);
        refusal.response(settings.map_or(&[], |settings| &settings.methods))
    });
    if let Some(allowance) = visit.allowance {
        announce(response.headers_mut(), allowance, refusal);
    }
    if outdated || core.is_retiring() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }

    let seconds = started.elapsed().as_secs_f64();
    if refusal.is_none_or(is_failure) {
        core.metrics.duration.observe(seconds);
    }
    if settings.is_some_and(|settings| settings.access_log) {
        tracing::info!(
            target: "access",
            service = core.service,
            client = client.address.to_str().ok(),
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
) -> Result<Response<Content>, Refusal> {
    let (core, rules) = (&*worker.core, &policy.rules);
    check_head(&request)?;
    let path = NormalPath::parse(uri.path()).map_err(|_| Refusal::InvalidPath)?;
    let (route, rest) = route::select(&rules.routes, &path).map_err(|unrouted| match unrouted {
        Unrouted::NoMatch => Refusal::NoRoute,
        Unrouted::Ambiguous => Refusal::AmbiguousPath,
    })?;
    if !route.public {
        visit.member = Some(login::authenticate(core, policy, request.headers()).await?);
    }
    let member = visit.member;
    if member.is_some_and(|member| member.user.suspended) {
        return Err(Refusal::UserSuspended);
    }

    let target = match &route.backend {
        Backend::Http(target) => target,
        Backend::Usage => {
            let member = member.ok_or(Refusal::MissingCredentials)?;
            // Free of charge, and so open to a user whose quota is used up.
            admit(member, &User { rate_limit: member.user.rate_limit, ..User::default() }, visit)?;
            return Box::pin(statement::serve(core, member, request.method(), rest, uri.query())).await;
        }
    };
    let delivery = Delivery::default();
    let charge = match member {
        Some(member) => Some(Charge {
            core,
            ticket: Some(admit(member, &member.user, visit)?),
            item: rules.prices.item(request.method().as_str(), &path),
            currency: rules.settings.currency,
            delivery: &delivery,
        }),
        None => None,
    };
    let user = member.map(|member| &member.user);
    let forward = Forward {
        target,
        rest,
        client,
        user: member.map(|member| &member.header),
        domain: rules.domain.as_ref(),
        request_timeout: user.and_then(|user| user.request_timeout).unwrap_or(rules.settings.request_timeout),
        response_timeout: user.and_then(|user| user.response_timeout).unwrap_or(rules.settings.response_timeout),
        delivery: &delivery,
    };
    let mut result = forward.send(&worker.pool, request).await;
    let units = result.as_mut().ok().and_then(|response| response.headers_mut().remove(&UNITS));
    if let Some(charge) = charge {
        charge.settle(&result, units);
    }
    result.map(|response| response.map(Content::Upstream)).map_err(proxy::Failure::refusal)
}

fn check_head(request: &Request<Incoming>) -> Result<(), Refusal> {
    let (mut bytes, mut hosts) = (request.uri().path_and_query().map_or(0, |target| target.as_str().len()), 0);
    for (name, value) in request.headers() {
        bytes += name.as_str().len() + value.len() + ": \r\n".len();
        hosts += usize::from(name == HOST);
        // Any other coding would reach the upstream with its label removed.
        if name == TRANSFER_ENCODING && !value.as_bytes().eq_ignore_ascii_case(b"chunked") {
            return Err(Refusal::BadRequest);
        }
    }
    match hosts {
        _ if bytes > MAX_HEAD_BYTES => Err(Refusal::HeadTooLarge),
        1 => Ok(()),
        0 if request.version() != Version::HTTP_11 => Ok(()),
        _ => Err(Refusal::BadRequest),
    }
}

fn admit<'m>(member: &'m Member, limits: &User, visit: &mut Visit<'_>) -> Result<Ticket<'m>, Refusal> {
    let (result, allowance) = match member.account.admit(limits.rate_limit, limits.quota) {
        Ok((ticket, allowance)) => (Ok(ticket), allowance),
        Err(Denied::Rate(allowance)) => (Err(Refusal::RateLimited), Some(allowance)),
        Err(Denied::Quota(allowance)) => (Err(Refusal::QuotaExceeded), Some(allowance)),
        Err(Denied::QuotaUnknown) => (Err(Refusal::LedgerUnavailable), None),
    };
    visit.allowance = allowance;
    result
}

fn announce(headers: &mut HeaderMap, allowance: Allowance, refusal: Option<Refusal>) {
    headers.insert(&LIMIT, allowance.limit.into());
    headers.insert(&REMAINING, allowance.remaining.into());
    headers.insert(&RESET, allowance.reset_seconds().into());
    if let Some(Refusal::RateLimited | Refusal::QuotaExceeded) = refusal {
        headers.insert(RETRY_AFTER, allowance.reset_seconds().into());
    }
}

/// Whether the backend, and not the gate, is the reason for this answer.
fn is_failure(refusal: Refusal) -> bool {
    matches!(refusal, Refusal::UpstreamFailed | Refusal::UpstreamTimeout)
}

/// Counts an admitted request exactly once, even if hyper drops it because the client hung up.
struct Charge<'a> {
    core: &'a Core,
    ticket: Option<Ticket<'a>>,
    item: Item<'a>,
    currency: Currency,
    delivery: &'a Delivery,
}

impl Charge<'_> {
    fn settle<B>(mut self, result: &Result<Response<B>, proxy::Failure>, units: Option<HeaderValue>) {
        let outcome = match result {
            Ok(response) => Some(Outcome::of(response.status(), units.map_or(1, |units| self.parse_units(&units)))),
            Err(proxy::Failure::HungUp) => return,
            Err(failure) => is_failure(failure.refusal()).then_some(Outcome::Failed),
        };
        self.count(outcome);
    }

    fn count(&mut self, outcome: Option<Outcome>) {
        if let (Some(ticket), Some(outcome)) = (self.ticket.take(), outcome) {
            ticket.count(&self.item, self.currency, outcome);
        }
    }

    fn parse_units(&self, header: &HeaderValue) -> u64 {
        let digits = header.to_str().ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
        digits.and_then(|digits| digits.parse().ok()).filter(|&units| units <= MAX_COUNT).unwrap_or_else(|| {
            self.core.metrics.invalid_units.inc();
            tracing::warn!(endpoint = &*self.item.endpoint, "Tallygate-Units is not a whole number; billing one unit");
            1
        })
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        if self.ticket.is_some() && self.delivery.has_begun() {
            self.count(Some(if self.core.aborted.is_cancelled() { Outcome::Failed } else { Outcome::HUNG_UP }));
        }
    }
}
