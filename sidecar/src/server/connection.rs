//! One client's connection, from the handshake to its end.

use std::{
    cell::Cell,
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    rc::Rc,
    time::Duration,
};

use http::HeaderValue;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, sleep_until, timeout},
};

use super::Worker;
use crate::{
    body::Reply,
    pipeline::{self, MAX_HEAD_BYTES},
    refusal::{Dialect, Refusal, Refused},
    tap::{Observer, Tap},
    tls::Transport,
};

/// For the TLS handshake, and for a request's head from its first byte.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the 60 s for which load balancers commonly keep a connection, so that they close it first.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// Replaces both once the gate retires: time enough for a request that is already on its way.
const RETIRING_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a client may go on sending after the last response.
const LINGER: Duration = Duration::from_secs(5);

/// What the pipeline knows of a connection.
pub(crate) struct Client {
    pub(crate) peer: IpAddr,
    /// `peer`, as a header.
    pub(crate) address: HeaderValue,
    pub(crate) secure: bool,
    phase: Cell<Phase>,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Nothing has arrived yet.
    New(Instant),
    /// A request's head is arriving.
    Head(Instant),
    Busy,
    Idle(Instant),
}

/// Marks a connection as busy with a request while it lives.
pub(crate) struct Busy(Rc<Client>);

pub(super) async fn serve(worker: Rc<Worker>, stream: TcpStream, peer: SocketAddr) {
    let Some(transport) = worker.core.transport.load_full() else { return };
    let peer = peer.ip().to_canonical();
    let address = peer.to_string().parse().expect("an address is a valid header");
    let secure = matches!(*transport, Transport::Secure { .. });
    let client = Rc::new(Client { peer, address, secure, phase: Cell::new(Phase::New(Instant::now())) });
    match &*transport {
        Transport::Plain => Box::pin(speak_http(&worker, client, stream)).await,
        Transport::Secure { acceptor, .. } => {
            let secured = async {
                tokio::select! {
                    biased;
                    handshake = acceptor.accept(stream) => match handshake {
                        Ok(stream) => speak_http(&worker, client.clone(), stream),
                        Err(error) => return tracing::debug!(%peer, %error, "TLS handshake failed"),
                    },
                    _ = client.overdue(&worker) => return,
                }
                .await;
            };
            Box::pin(secured).await;
        }
    }
}

async fn speak_http<S: AsyncRead + AsyncWrite + Unpin + 'static>(worker: &Rc<Worker>, client: Rc<Client>, stream: S) {
    let service = service_fn(|request| {
        client.phase.set(Phase::Busy);
        let (worker, busy) = (worker.clone(), Busy(client.clone()));
        async move {
            let response = pipeline::serve(&worker, &busy.0, request).await;
            Ok::<_, Infallible>(response.map(|content| Reply { content, _busy: busy }))
        }
    });
    let mut builder = http1::Builder::new();
    // With room beyond the limit, most heads that exceed it get the pipeline's explanation and not hyper's bare 431.
    builder.max_buf_size(2 * MAX_HEAD_BYTES).header_read_timeout(None);
    let io = TokioIo::new(Tap { stream, observer: client.clone() });
    let mut connection = builder.serve_connection(io, service);
    let overdue = tokio::select! {
        biased;
        result = &mut connection => {
            if let Err(error) = result {
                if error.is_parse() {
                    let refusal = if error.is_parse_too_large() { Refusal::HeadTooLarge } else { Refusal::BadRequest };
                    worker.core.metrics.refused(refusal);
                }
                tracing::debug!(%error, "a client's connection failed");
            }
            None
        }
        phase = client.overdue(worker) => Some(phase),
    };
    match overdue {
        Some(Phase::Idle(_)) => {
            // The end of the last response may still be in hyper's buffer.
            Pin::new(&mut connection).graceful_shutdown();
            let _ = timeout(IDLE_TIMEOUT, connection).await;
        }
        Some(Phase::Head(_)) => {
            worker.core.metrics.refused(Refusal::RequestTimeout);
            let _ = timeout(LINGER, say_timeout(connection.into_parts().io.into_inner().stream)).await;
        }
        Some(_) => {}
        None => {
            let patience = if worker.core.is_retiring() { RETIRING_TIMEOUT } else { LINGER };
            let _ = timeout(patience, discard(connection.into_parts().io.into_inner().stream)).await;
        }
    }
}

/// hyper has no request to answer, so the response is written by hand.
async fn say_timeout(mut stream: impl AsyncWrite + Unpin) -> std::io::Result<()> {
    let body = Refused::from(Refusal::RequestTimeout).explanation(Dialect::Own).to_string();
    let head = "HTTP/1.1 408 Request Timeout\r\ncontent-type: application/json\r\nconnection: close";
    stream.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    stream.shutdown().await
}

/// Closing a socket with unread data resets it, which can destroy a refusal before a client that is still
/// uploading has read it.
async fn discard(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
    let _ = stream.shutdown().await;
    let mut buffer = Vec::with_capacity(16 * 1024);
    while stream.read_buf(&mut buffer).await? > 0 {
        buffer.clear();
    }
    Ok(())
}

impl Client {
    /// Ends when the connection has been too long in one phase. Requests only set the phase, and never touch a timer.
    async fn overdue(&self, worker: &Worker) -> Phase {
        loop {
            let (phase, now, retiring) = (self.phase.get(), Instant::now(), worker.core.is_retiring());
            let patience = |usual| if retiring { RETIRING_TIMEOUT } else { usual };
            let next_look = now + patience(HEAD_TIMEOUT);
            let deadline = match phase {
                Phase::New(since) | Phase::Head(since) => since + patience(HEAD_TIMEOUT),
                Phase::Idle(since) => since + patience(IDLE_TIMEOUT),
                Phase::Busy => next_look,
            };
            if deadline <= now {
                return phase;
            }
            tokio::select! {
                () = sleep_until(deadline.min(next_look)) => {}
                () = worker.retired.cancelled(), if !retiring => {}
            }
        }
    }
}

impl Observer for Client {
    fn received(&self) {
        if let Phase::New(_) | Phase::Idle(_) = self.phase.get() {
            self.phase.set(Phase::Head(Instant::now()));
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.phase.set(Phase::Idle(Instant::now()));
    }
}
