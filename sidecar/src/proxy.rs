//! The `to` backend: forwards a request to an HTTP upstream.

mod headers;
mod pool;
mod upload;

use std::{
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

pub(crate) use self::{
    headers::{FOR, UNITS},
    pool::Pool,
};
use self::{
    pool::Lease,
    upload::{Progress, Stage, Upload},
};
use crate::{
    body::Content,
    pipeline::{Answer, Call, Charge},
    refusal::Refusal,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A route's upstream, with the headers that are the same for all its requests.
pub(crate) struct Target {
    upstream: Upstream,
    host: HeaderValue,
    prefix: HeaderValue,
}

/// How to forward one request.
struct Forward<'a, 'c, 'p> {
    call: &'a Call<'c, 'p>,
    target: &'a Target,
    user: Option<&'a HeaderValue>,
}

enum Failure {
    /// The client left in the middle of its body, or broke it off with something that is no body.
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
        Self { upstream: upstream.clone(), host: header(upstream.authority().as_str()), prefix: header(from.public()) }
    }
}

pub(crate) async fn serve(mut call: Call<'_, '_>, target: &Target, request: Request<Incoming>) -> Answer {
    let (mut user, mut charge) = (None, None);
    if !call.route.public {
        let member = call.log_in(request.headers()).await?;
        user = Some(&member.header);
        charge = Some(call.admit(member, call.policy.rules.prices.item(request.method().as_str(), call.path))?);
    }
    match (Forward { call: &call, target, user }).send(request, charge.as_mut()).await {
        Ok(mut response) => {
            let units = response.headers_mut().remove(&UNITS);
            if let Some(charge) = charge {
                charge.answered(response.status(), units);
            }
            Ok(response.map(Content::Upstream))
        }
        // Dropping the charge bills it, if the upstream has some of the request.
        Err(Failure::HungUp) => Err(Refusal::BadRequest.into()),
        Err(Failure::Refused(refusal)) => {
            if let Some(charge) = charge {
                charge.refused(refusal);
            }
            Err(refusal.into())
        }
    }
}

impl Forward<'_, '_, '_> {
    async fn send(
        &self,
        request: Request<Incoming>,
        mut charge: Option<&mut Charge<'_>>,
    ) -> Result<Response<Download>, Failure> {
        let (pool, upstream) = (&self.call.worker.pool, &self.target.upstream);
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
            if let Some(charge) = &mut charge {
                charge.bill_hang_up_once(lease.watch_writes());
            }
            let mut error = match self.in_time(progress.as_deref(), lease.send(request)).await? {
                Ok(response) => return receive(response, lease),
                Err(error) => error,
            };
            if let Some(Stage::BrokenOff) = progress.as_ref().map(|progress| progress.get()) {
                return Err(Failure::HungUp);
            }
            let replay = replay.filter(|_| !error.error().is_parse());
            request = error.take_message().filter(|_| reused).or(replay).ok_or_else(|| self.failed(error.error()))?;
        }
    }

    fn prepare(&self, request: Request<Incoming>) -> Result<(Request<Upload>, Option<Rc<Progress>>), Refusal> {
        let (mut head, body) = request.into_parts();
        headers::for_upstream(&mut head, self, body.size_hint().exact().is_some());
        let target = self.target.upstream.target(self.call.rest, head.uri.query());
        head.uri = Uri::try_from(target).map_err(|_| Refusal::HeadTooLarge)?;
        head.version = Version::HTTP_11;
        let (upload, progress) = Upload::new(body);
        Ok((Request::from_parts(head, upload), progress))
    }

    async fn connect(&self, pool: &Pool) -> Result<Lease, Refusal> {
        let connecting =
            timeout(CONNECT_TIMEOUT.min(self.call.response_timeout()), pool.connect(&self.target.upstream));
        connecting.await.map_err(|_| Refusal::UpstreamTimeout)?.map_err(|error| self.failed(&error))
    }

    /// Gives the client `request_timeout` for its body, and from then on the upstream `response_timeout`.
    async fn in_time<T>(&self, progress: Option<&Progress>, response: impl Future<Output = T>) -> Result<T, Refusal> {
        let (started, mut response) = (Instant::now(), pin!(response));
        let mut now = started;
        loop {
            let (deadline, refusal) = match progress.map_or(Stage::Done(started), Progress::get) {
                Stage::Done(at) => (at + self.call.response_timeout(), Refusal::UpstreamTimeout),
                Stage::AwaitingUpstream => (started + self.call.request_timeout(), Refusal::UpstreamTimeout),
                _ => (started + self.call.request_timeout(), Refusal::RequestTimeout),
            };
            if deadline <= now {
                return Err(refusal);
            }
            // Should the upload end meanwhile, the upstream's time cannot run out before this wakes.
            match timeout_at(deadline.min(now + self.call.response_timeout()), &mut response).await {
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
