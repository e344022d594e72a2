//! One thread's connections to upstreams.

use std::{
    cell::{Cell, RefCell},
    io,
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use foldhash::HashMap;
use futures::future::Either;
use http::{
    HeaderValue, Request, Response, Uri, Version,
    header::{HOST, TRANSFER_ENCODING},
    uri::{Authority, Scheme},
};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1, http2},
};
use hyper_util::rt::TokioIo;
use tokio::{sync::oneshot, task::spawn_local, time::Instant};

use super::{
    target::{Stream, Target, Want},
    upload::Upload,
};
use crate::{
    server::LocalExecutor,
    tap::{Observer, Tap},
};

/// Bounds how long traffic goes on to an address that the upstream's name no longer has.
const MAX_AGE: Duration = Duration::from_secs(30);
/// For each upstream and thread.
const MAX_IDLE: usize = 256;
/// The least that RFC 9113 recommends a server to allow. More would wait behind streams that may never end.
const MAX_STREAMS: usize = 100;
/// Bounds the memory of one stream, and the size of a response's head.
const BUFFER_BYTES: usize = 128 * 1024;

#[derive(Default)]
pub(crate) struct Pool {
    shelves: RefCell<HashMap<(u64, Want), Rc<Shelf>>>,
}

/// The connections to one upstream that can take a request, the most recently used last.
type Shelf = RefCell<Vec<Link>>;

/// Whether anything was written to a connection since it was last reset.
pub(super) type Written = Cell<bool>;

/// Yields an upstream's connection once it has switched protocols.
pub(crate) type Tunnel = oneshot::Receiver<Tap<Box<dyn Stream>, Written>>;

struct Link {
    sender: Sender,
    expires: Instant,
    /// Over HTTP/2 it is always true, and each stream holds a reference.
    written: Rc<Written>,
}

enum Sender {
    Http1(http1::SendRequest<Upload>, Option<Tunnel>),
    Http2(http2::SendRequest<Upload>),
}

/// A connection in use, or one stream of it.
pub(super) struct Lease {
    link: Option<Link>,
    shelf: Rc<Shelf>,
}

impl Pool {
    pub(super) fn take(&self, target: &Target, want: Want) -> Option<Lease> {
        let shelf = self.shelves.borrow().get(&(target.id, want))?.clone();
        let (now, mut links) = (Instant::now(), shelf.borrow_mut());
        let position = links.iter().rposition(|link| link.is_ready() && now < link.expires)?;
        let link = links[position].share().unwrap_or_else(|| links.swap_remove(position));
        drop(links);
        Some(Lease { link: Some(link), shelf })
    }

    pub(super) async fn connect(&self, target: &Target, want: Want) -> io::Result<Lease> {
        let (stream, multiplexed) = target.open(want).await?;
        let written = Rc::new(Written::new(multiplexed));
        let sender = if multiplexed {
            let mut builder = http2::Builder::new(LocalExecutor);
            builder
                .max_header_list_size(BUFFER_BYTES as u32)
                .max_send_buf_size(BUFFER_BYTES)
                .initial_stream_window_size(2 * BUFFER_BYTES as u32);
            // Room for every stream's window, so that one client that does not read holds up no other.
            builder.initial_connection_window_size((MAX_STREAMS * 2 * BUFFER_BYTES) as u32);
            let (sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
            spawn_local(connection);
            Sender::Http2(sender)
        } else {
            let io = TokioIo::new(Tap { stream, observer: written.clone(), unread: Bytes::new() });
            let (sender, mut connection) =
                http1::Builder::new().max_buf_size(BUFFER_BYTES).handshake(io).await.map_err(io::Error::other)?;
            let (switched, tunnel) = oneshot::channel();
            spawn_local(async move {
                (&mut connection).await.ok()?;
                let http1::Parts { io, read_buf, .. } = connection.into_parts();
                switched.send(Tap { unread: read_buf, ..io.into_inner() }).ok()
            });
            Sender::Http1(sender, Some(tunnel))
        };
        let link = Link { sender, expires: Instant::now() + MAX_AGE, written };
        let shelf = self.shelves.borrow_mut().entry((target.id, want)).or_default().clone();
        shelf.borrow_mut().extend(link.share());
        Ok(Lease { link: Some(link), shelf })
    }

    /// Lets go of old connections. Streams that are open go on.
    pub(crate) fn sweep(&self) {
        let now = Instant::now();
        self.shelves.borrow_mut().retain(|_, shelf| {
            shelf.borrow_mut().retain(|link| !link.is_closed() && now < link.expires);
            Rc::strong_count(shelf) > 1 || !shelf.borrow().is_empty()
        });
    }
}

impl Link {
    fn is_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender, _) => sender.is_ready(),
            Sender::Http2(sender) => !sender.is_closed() && Rc::strong_count(&self.written) <= MAX_STREAMS,
        }
    }

    fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender, _) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        }
    }

    fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        Some(Self { sender: Sender::Http2(sender.clone()), expires: self.expires, written: self.written.clone() })
    }
}

impl Lease {
    fn link(&mut self) -> &mut Link {
        self.link.as_mut().expect("only dropping takes the link")
    }

    pub(super) fn watch_writes(&mut self) -> Rc<Written> {
        let link = self.link();
        link.written.set(matches!(link.sender, Sender::Http2(_)));
        link.written.clone()
    }

    pub(super) fn tunnel(&mut self) -> Option<Tunnel> {
        if let Sender::Http1(_, tunnel) = &mut self.link().sender { tunnel.take() } else { None }
    }

    /// Takes a request in the form of either protocol, as one that is tried again may change connections.
    pub(super) fn send(
        &mut self,
        target: &Target,
        mut request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> {
        match &mut self.link().sender {
            Sender::Http1(sender, _) => {
                as_http1(&mut request);
                Either::Left(sender.try_send_request(request))
            }
            Sender::Http2(sender) => {
                as_http2(&mut request, target);
                Either::Right(sender.try_send_request(request))
            }
        }
    }
}

fn as_http1(request: &mut Request<Upload>) {
    *request.version_mut() = Version::HTTP_11;
    if let Some(host) = request.uri().authority().and_then(|authority| authority.as_str().parse().ok()) {
        request.headers_mut().insert(HOST, host);
        *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    if hyper::body::Body::size_hint(request.body()).exact().is_none() {
        // Left to itself, hyper would send a GET with no body.
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// Names the host in `:authority` alone, as strict servers insist.
fn as_http2(request: &mut Request<Upload>, target: &Target) {
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().remove(TRANSFER_ENCODING);
    if let Some(host) = request.headers_mut().remove(HOST) {
        let upstream = &target.proxy.upstream;
        let mut parts = request.uri().clone().into_parts();
        parts.scheme = Some(if upstream.is_secure() { Scheme::HTTPS } else { Scheme::HTTP });
        parts.authority = Some(Authority::try_from(host.as_bytes()).unwrap_or_else(|_| upstream.authority().clone()));
        *request.uri_mut() = Uri::from_parts(parts).unwrap_or_default();
    }
}

impl Drop for Lease {
    /// A connection whose exchange was cut short never becomes ready again, so it is never taken.
    fn drop(&mut self) {
        let mut shelf = self.shelf.borrow_mut();
        if shelf.len() < MAX_IDLE {
            shelf.extend(
                self.link.take().filter(|link| matches!(link.sender, Sender::Http1(_, Some(_))) && !link.is_closed()),
            );
        }
    }
}

impl Observer for Written {
    fn sent(&self) {
        self.set(true);
    }
}
