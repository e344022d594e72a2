//! HTTP/1.1 to an upstream, spoken by the task of the client's request.
//!
//! hyper's client needs a task, three channels and two buffers for each connection, which the gate's CPU time
//! and memory cannot afford. A connection here is only its socket while it waits.

mod framing;
mod request;
mod response;

use std::{
    cell::Cell,
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use http::{Method, Response};
use hyper::body::{Frame, SizeHint};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::oneshot,
    task::{coop::unconstrained, spawn_local},
};
use tokio_util::io::poll_read_buf;

use self::{
    framing::Framing,
    request::{Interruption, Sending},
};
use super::{
    message::{Fault, Head},
    target::Stream,
    upload::Upload,
};
use crate::tap::Tap;

/// The first read of a response, and the largest. Each that fills its buffer makes the next one larger.
const READ_BYTES: [usize; 2] = [8 * 1024, 64 * 1024];

pub(super) struct Connection {
    stream: Box<dyn Stream>,
    /// What has been read and not passed on.
    received: BytesMut,
    read_bytes: usize,
    /// What is left of the response.
    framing: Framing,
    /// Whether the upstream will read on after the response. False while it is awaited.
    stays_open: bool,
    /// Why the response goes no further.
    broken: Option<io::Error>,
    /// To the task that sends the rest of a request whose response has begun. It ends if this is dropped, and
    /// otherwise once the stream that it is given has something to say.
    upload: Option<oneshot::Sender<Box<dyn Stream>>>,
}

impl Connection {
    pub(super) fn new(stream: Box<dyn Stream>) -> Self {
        let (received, read_bytes) = (BytesMut::new(), READ_BYTES[0]);
        Self { stream, received, read_bytes, framing: Framing::DONE, stays_open: true, broken: None, upload: None }
    }

    /// Whether its last exchange ended cleanly, and the upstream has neither closed it nor said anything since.
    /// That takes no system call, unless the runtime has seen the socket become readable.
    pub(super) fn is_idle(&mut self) -> bool {
        // A task that has used up its budget would find every socket quiet.
        self.stays_open = self.is_clean() && unconstrained(self.stream.read(&mut [0])).now_or_never().is_none();
        self.stays_open
    }

    pub(super) fn is_clean(&self) -> bool {
        self.stays_open && self.framing.is_done() && self.received.is_empty() && self.upload.is_none()
    }

    /// Sets `written` once the upstream has some of the request. The response's body is then read from this.
    pub(super) async fn send(
        &mut self,
        head: &impl Head,
        upload: Upload,
        written: &Cell<bool>,
    ) -> Result<Response<()>, Fault> {
        (self.stays_open, self.read_bytes) = (false, READ_BYTES[0]);
        let (mut sending, mut is_sent, mut has_begun) = (Some(Sending::new(head, upload)), false, false);
        let (response, stays_open) = poll_fn(|cx| {
            if let Some(Poll::Ready(result)) = sending.as_mut().map(|rest| rest.poll(&mut self.stream, written, cx)) {
                // An upstream that has stopped reading may have answered all the same.
                if let Err(Interruption::Body(error)) = result {
                    return Poll::Ready(Err(Fault::Failed(error)));
                }
                (sending, is_sent) = (None, result.is_ok());
            }
            let response = ready!(self.poll_head(head.method(), &mut has_begun, cx));
            Poll::Ready(response.map_err(if has_begun { Fault::Failed } else { Fault::Unanswered }))
        })
        .await?;
        self.stays_open = stays_open && (is_sent || sending.is_some());
        if let Some(rest) = sending {
            self.send_meanwhile(rest);
        }
        Ok(response)
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Some(error) = self.broken.take() {
            return Poll::Ready(Some(Err(error)));
        }
        match self.poll_body(cx) {
            // hyper drops what it has not flushed when a body fails, and flushes when a body has to wait.
            Poll::Ready(Some(Err(error))) => {
                (self.broken, self.stays_open) = (Some(error), false);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            poll => poll,
        }
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        while !self.framing.is_done() {
            if let Some(frame) = self.framing.take(&mut self.received)? {
                return Poll::Ready(Some(Ok(frame)));
            }
            if !self.framing.is_done() && ready!(self.poll_receive(cx))? == 0 {
                self.stays_open = false;
                self.framing.close()?;
            }
        }
        Poll::Ready(None)
    }

    pub(super) fn is_end_stream(&self) -> bool {
        self.framing.is_done()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.framing.length().map(SizeHint::with_exact).unwrap_or_default()
    }

    /// After a 101.
    pub(super) fn take_tunnel(&mut self) -> Option<Tunnel> {
        let unread = self.received.split().freeze();
        self.upload.is_none().then(|| Tap { stream: self.take_stream(), observer: ().into(), unread })
    }

    /// The final response's head, and whether the connection outlasts that response.
    fn poll_head(
        &mut self,
        method: &Method,
        has_begun: &mut bool,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<(Response<()>, bool)>> {
        loop {
            if let Some(head) = response::take(&mut self.received, method)? {
                self.framing = head.framing;
                return Poll::Ready(Ok((head.response, head.stays_open)));
            }
            if ready!(self.poll_receive(cx))? == 0 {
                return Poll::Ready(Err(io::Error::other("it closed the connection before it had answered")));
            }
            *has_begun = true;
        }
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.release_buffer();
        self.received.reserve(self.read_bytes);
        let poll = poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.received);
        match poll {
            Poll::Ready(Ok(read)) if read >= self.read_bytes => self.read_bytes = READ_BYTES[1],
            Poll::Pending => self.release_buffer(),
            Poll::Ready(_) => {}
        }
        poll
    }

    /// Connections so take turns with a few buffers, which stay in the processor's cache.
    pub(super) fn release_buffer(&mut self) {
        if self.received.is_empty() {
            self.received = BytesMut::new();
        }
    }

    /// In a task of its own, as the client may read the response only after it has sent all.
    fn send_meanwhile(&mut self, mut rest: Sending) {
        let (reader, mut writer) = tokio::io::split(self.take_stream());
        self.stream = Box::new(tokio::io::join(reader, tokio::io::sink()));
        let (upload, handed_over) = oneshot::channel::<Box<dyn Stream>>();
        self.upload = Some(upload);
        spawn_local(async move {
            let unwanted = async { handed_over.await.ok()?.read(&mut [0]).await.ok() };
            let written = Cell::default();
            let is_broken_off = tokio::select! {
                sent = poll_fn(|cx| rest.poll(&mut writer, &written, cx)) => sent.is_err(),
                _ = unwanted => false,
            };
            if is_broken_off {
                writer.shutdown().now_or_never();
            }
        });
    }

    fn take_stream(&mut self) -> Box<dyn Stream> {
        std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()))
    }
}

/// An upstream's connection that has switched protocols.
pub(crate) type Tunnel = Tap<Box<dyn Stream>, ()>;

impl Drop for Connection {
    fn drop(&mut self) {
        match self.upload.take() {
            // An upstream that has answered early and reads on gets the rest.
            Some(upload) if self.stays_open && self.framing.is_done() => drop(upload.send(self.take_stream())),
            // TLS wants a last word.
            _ => drop(self.stream.shutdown().now_or_never()),
        }
    }
}

fn malformed(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its response is malformed: {what}"))
}
