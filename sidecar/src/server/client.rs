//! What is known of one connection, and when it has had its time.

use std::{
    cell::{Cell, OnceCell},
    net::IpAddr,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use http::HeaderValue;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use super::Worker;
use crate::{
    login::{Pass, PeerCertificate},
    tap::Observer,
};

/// For the TLS handshake, and for a request's head from its first byte.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the 60 s for which load balancers commonly keep a connection, so that they close it first.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// Replaces both once the gate retires: time enough for a request that is already on its way.
pub(super) const RETIRING_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Client {
    number: u64,
    pub(crate) peer: IpAddr,
    /// `peer`, as a header.
    pub(crate) address: HeaderValue,
    pub(crate) secure: bool,
    pub(crate) certificate: OnceCell<PeerCertificate>,
    /// Whether the HTTP/1 head that is arriving has a `Content-Length`, which hyper hides beside a `Transfer-Encoding`.
    /// A pipelined head passes unseen. If it has both, hyper goes by the chunks and then closes the connection.
    pub(crate) saw_length: Cell<bool>,
    /// How the line of that head that is arriving has begun.
    line: Cell<Line>,
    pub(super) multiplexed: Cell<bool>,
    pub(super) evicted: Notify,
    has_logged_in: Cell<bool>,
    phase: Cell<Phase>,
}

#[derive(Clone, Copy, Default)]
enum Line {
    /// With so many bytes of `Content-Length:`, and nothing else.
    Matching(usize),
    #[default]
    Other,
    /// The head has ended.
    Body,
}

#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// No request has begun yet.
    New(Instant),
    /// A request's head is arriving.
    Head(Instant),
    /// With so many requests.
    Busy(usize),
    Idle(Instant),
}

/// One request, from its head to the end of its response.
pub(crate) struct Busy {
    pub(crate) worker: Rc<Worker>,
    pub(crate) client: Rc<Client>,
    pass: Cell<Option<usize>>,
}

impl Client {
    pub(super) fn new(number: u64, peer: IpAddr, secure: bool) -> Self {
        let (certificate, saw_length, line, multiplexed, evicted, has_logged_in) = Default::default();
        let (address, phase) =
            (peer.to_string().parse().expect("an address is a valid header"), Phase::New(Instant::now()).into());
        Self {
            number,
            peer,
            address,
            secure,
            certificate,
            saw_length,
            line,
            multiplexed,
            evicted,
            has_logged_in,
            phase,
        }
    }

    /// Ends the connection, unless other users' requests may share it.
    pub(crate) fn cut_off(&self) {
        if !self.multiplexed.get() {
            self.evicted.notify_one();
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        !matches!(self.phase.get(), Phase::Busy(_))
    }

    /// Ends when the connection has been too long in one phase, or with no phase when it is evicted.
    /// Requests only set the phase, and never touch a timer.
    pub(super) async fn overdue(&self, worker: &Worker) -> Option<Phase> {
        loop {
            let (phase, now, retiring) = (self.phase.get(), Instant::now(), worker.site.is_retiring());
            let patience = |usual| if retiring { RETIRING_TIMEOUT } else { usual };
            let next_look = now + patience(HEAD_TIMEOUT);
            let deadline = match phase {
                Phase::New(since) | Phase::Head(since) => since + patience(HEAD_TIMEOUT),
                Phase::Idle(since) => since + patience(IDLE_TIMEOUT),
                Phase::Busy(_) => next_look,
            };
            if deadline <= now {
                return Some(phase);
            }
            tokio::select! {
                () = sleep_until(deadline.min(next_look)) => {}
                () = worker.retired.cancelled(), if !retiring => {}
                () = self.evicted.notified() => return None,
            }
        }
    }
}

impl Observer for Client {
    fn received(&self, bytes: &[u8]) {
        match self.phase.get() {
            // HTTP/2 has traffic that is no request.
            _ if self.multiplexed.get() => return,
            Phase::Busy(_) => return,
            Phase::Head(_) => {}
            Phase::New(_) | Phase::Idle(_) => {
                self.phase.set(Phase::Head(Instant::now()));
                self.saw_length.set(false);
                self.line.take();
            }
        }
        const NAME: &[u8] = b"content-length:";
        let (mut line, mut rest) = (self.line.get(), bytes);
        loop {
            if let Line::Other = line {
                rest = &rest[memchr::memchr(b'\n', rest).unwrap_or(rest.len())..];
            }
            let Some(byte) = rest.split_off_first() else { break };
            line = match (line, byte) {
                (Line::Body, _) => break,
                (Line::Matching(0), b'\r' | b'\n') => Line::Body,
                (_, b'\n') => Line::Matching(0),
                (Line::Matching(length), _) if length == NAME.len() => {
                    self.saw_length.set(true);
                    Line::Other
                }
                (Line::Matching(length), _) if byte.to_ascii_lowercase() == NAME[length] => Line::Matching(length + 1),
                _ => Line::Other,
            };
        }
        self.line.set(line);
    }
}

impl Busy {
    pub(super) fn new(worker: &Rc<Worker>, client: &Rc<Client>) -> Self {
        client.phase.update(|phase| Phase::Busy(if let Phase::Busy(others) = phase { others + 1 } else { 1 }));
        Self { worker: worker.clone(), client: client.clone(), pass: Cell::new(None) }
    }

    /// Notes that the request has logged in, and has it reviewed from now on.
    pub(crate) fn vouch(&self, pass: Pass) {
        self.watch(pass);
        if !self.client.has_logged_in.replace(true) {
            self.worker.guests.borrow_mut().befriend(self.client.number);
        }
    }

    /// Has the request reviewed from now on.
    pub(crate) fn watch(&self, pass: Pass) {
        self.pass.set(Some(self.worker.passes.borrow_mut().insert(pass)));
    }

    /// For the request's body, which may outlast the response.
    pub(crate) fn twin(&self) -> Self {
        let (twin, pass) = (
            Self::new(&self.worker, &self.client),
            self.pass.get().map(|key| self.worker.passes.borrow()[key].clone()),
        );
        pass.into_iter().for_each(|pass| twin.watch(pass));
        twin
    }

    pub(crate) fn poll_revoked(&self, cx: &Context<'_>) -> Poll<()> {
        self.pass.get().map_or(Poll::Pending, |key| self.worker.passes.borrow_mut()[key].poll_revoked(cx))
    }

    pub(crate) async fn revoked(&self) {
        std::future::poll_fn(|cx| self.poll_revoked(cx)).await;
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.pass.get().map(|key| self.worker.passes.borrow_mut().remove(key));
        self.client.phase.update(|phase| match phase {
            Phase::Busy(requests @ 2..) => Phase::Busy(requests - 1),
            _ => Phase::Idle(Instant::now()),
        });
    }
}
