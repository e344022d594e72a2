//! The `to` backend: forwards a request to an HTTP upstream.

mod headers;
mod pool;
mod upload;

use std::{
    cell::RefCell,
    pin::{Pin, pin},
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tallygate_model::route::{Prefix, Upstream};
use tallygate_runtime::logs::Causes;
use tokio::time::{Instant, timeout, timeout_at};

pub(crate) use self::{headers::UNITS, pool::Pool};
use self::{
    pool::{Lease, Written},
    upload::{Progress, Stage, Upload},
};
use crate::{refusal::Refusal, server::Client};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A route's upstream, with the headers that are the same for all its requests.
pub(crate) struct Target {
    upstream: Upstream,
    host: HeaderValue,
    prefix: HeaderValue,
}

/// How to forward one request.
pub(crate) struct Forward<'a> {
    pub(crate) target: &'a Target,
    /// The path after the route's prefix.
    pub(crate) rest: &'a str,
    pub(crate) client: &'a Client,
    pub(crate) user: Option<&'a HeaderValue>,
    pub(crate) domain: Option<&'a HeaderValue>,
    pub(crate) request_timeout: Duration,
    pub(crate) response_timeout: Duration,
    pub(crate) delivery: &'a Delivery,
}

/// Tells whether any of a request has been written to the upstream, even after its future is dropped.
#[derive(Default)]
pub(crate) struct Delivery(RefCell<Option<Rc<Written>>>);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Failure {
    /// The client left in the middle of its body.
    HungUp,
    Refused(Refusal),
}

/// A response's body, which holds on to its connection until it is read.
pub(crate) struct Download {
    body: Incoming,
    _lease: Lease,
}

impl Target {
    pub(crate) fn new(from: &Prefix, upstream: &Upstream) -> Self {
        let header = |text: &str| text.parse().expect("URIs hold only visible ASCII");
        let prefix = if from.as_str().is_empty() { "/" } else { from.as_str() };
        Self { upstream: upstream.clone(), host: header(upstream.authority().as_str()), prefix: header(prefix) }
    }
}

impl Forward<'_> {
    pub(crate) async fn send(&self, pool: &Pool, request: Request<Incoming>) -> Result<Response<Download>, Failure> {
        let upstream = &self.target.upstream;
        let (mut request, progress) = self.prepare(request)?;
        let mut pooled = pool.take(upstream);
        loop {
            let reused = pooled.is_some();
            let mut lease = match pooled.take() {
                Some(lease) => lease,
                None => Box::pin(self.connect(pool)).await?,
            };
            // The upstream may have closed a pooled connection just now. That deserves one more try, on a new one.
            let replay =
                (reused && progress.is_none() && request.method().is_idempotent()).then(|| copy_head(&request));
            self.delivery.0.replace(Some(lease.watch_writes()));
            let mut error = match self.in_time(progress.as_deref(), lease.send(request)).await? {
                Ok(response) => return receive(response, lease),
                Err(error) => error,
            };
            match progress.as_ref().map(|progress| progress.get()) {
                Some(Stage::HungUp) => return Err(Failure::HungUp),
                Some(Stage::Malformed) => return Err(Refusal::BadRequest.into()),
                _ => {}
            }
            let replay = replay.filter(|_| !error.error().is_parse());
            request = error.take_message().filter(|_| reused).or(replay).ok_or_else(|| self.failed(error.error()))?;
        }
    }

    fn prepare(&self, request: Request<Incoming>) -> Result<(Request<Upload>, Option<Rc<Progress>>), Refusal> {
        let (mut head, body) = request.into_parts();
        headers::for_upstream(&mut head, self, body.size_hint().exact().is_some());
        let target = self.target.upstream.target(self.rest, head.uri.query());
        head.uri = Uri::try_from(target).map_err(|_| Refusal::HeadTooLarge)?;
        head.version = Version::HTTP_11;
        let (upload, progress) = Upload::new(body);
        Ok((Request::from_parts(head, upload), progress))
    }

    async fn connect(&self, pool: &Pool) -> Result<Lease, Refusal> {
        let connecting = timeout(CONNECT_TIMEOUT.min(self.response_timeout), pool.connect(&self.target.upstream));
        connecting.await.map_err(|_| Refusal::UpstreamTimeout)?.map_err(|error| self.failed(&error))
    }

    /// Gives the client `request_timeout` for its body, and from then on the upstream `response_timeout`.
    async fn in_time<T>(&self, progress: Option<&Progress>, response: impl Future<Output = T>) -> Result<T, Refusal> {
        let (started, mut response) = (Instant::now(), pin!(response));
        let mut now = started;
        loop {
            let (deadline, refusal) = match progress.map_or(Stage::Done(started), Progress::get) {
                Stage::Done(at) => (at + self.response_timeout, Refusal::UpstreamTimeout),
                Stage::AwaitingUpstream => (started + self.request_timeout, Refusal::UpstreamTimeout),
                _ => (started + self.request_timeout, Refusal::RequestTimeout),
            };
            if deadline <= now {
                return Err(refusal);
            }
            // Should the upload end meanwhile, the upstream's time cannot run out before this wakes.
            match timeout_at(deadline.min(now + self.response_timeout), &mut response).await {
                Ok(response) => return Ok(response),
                Err(_) => now = Instant::now(),
            }
        }
    }

    fn failed(&self, error: &dyn std::error::Error) -> Refusal {
        tracing::warn!(upstream = %self.target.upstream.authority(), error = %Causes(error), "the upstream failed");
        Refusal::UpstreamFailed
    }
}

fn copy_head(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::EMPTY);
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    copy
}

fn receive(mut response: Response<Incoming>, lease: Lease) -> Result<Response<Download>, Failure> {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return Err(Refusal::UpstreamFailed.into());
    }
    headers::for_client(response.headers_mut());
    *response.version_mut() = Version::HTTP_11;
    Ok(response.map(|body| Download { body, _lease: lease }))
}

impl Delivery {
    pub(crate) fn has_begun(&self) -> bool {
        self.0.borrow().as_ref().is_some_and(|written| written.get())
    }
}

impl Failure {
    pub(crate) fn refusal(self) -> Refusal {
        match self {
            Self::HungUp => Refusal::BadRequest,
            Self::Refused(refusal) => refusal,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(cx).map_ok(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                trailers.remove(&UNITS);
            }
            frame
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
