//! One client's connection, from the handshake to its end.

use std::{cell::Cell, convert::Infallible, io, pin::pin, rc::Rc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, stream::FuturesUnordered};
use http::{HeaderValue, Request, header::CONNECTION};
use hyper::{
    body::{Body, Incoming},
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional},
    net::TcpStream,
    time::timeout,
};

use super::{
    Busy, Client, LocalExecutor, Worker,
    client::{IDLE_TIMEOUT, Phase, RETIRING_TIMEOUT},
};
use crate::{
    body::{Content, Reply},
    login::PeerCertificate,
    pipeline::{self, MAX_HEAD_BYTES},
    proxy::Tunnel,
    refusal::{Dialect, Refusal, Refused},
    tap::Tap,
    tls::{H2, Transport},
};

/// How long a client may go on sending after the last response.
const LINGER: Duration = Duration::from_secs(5);
const H2_PREFACE: &[u8] = b"PRI * HTTP/2.0";
const MAX_STREAMS: u32 = 128;
/// Finds a peer that has vanished in the middle of a quiet stream.
const PING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) async fn serve(worker: &Rc<Worker>, transport: &Transport, client: Rc<Client>, mut stream: TcpStream) {
    match transport {
        Transport::Plain => {
            let mut start = BytesMut::with_capacity(1024);
            let sniff = async {
                while start.len() < H2_PREFACE.len()
                    && H2_PREFACE.starts_with(&start)
                    && stream.read_buf(&mut start).await? > 0
                {}
                io::Result::Ok(start.starts_with(H2_PREFACE))
            };
            if let Some(multiplexed) = in_time(worker, &client, sniff).await {
                Box::pin(speak(worker, Tap { stream, observer: client, unread: start.freeze() }, multiplexed)).await;
            }
        }
        Transport::Secure { acceptor, .. } => {
            let secured = async {
                let Some(stream) = in_time(worker, &client, acceptor.accept(stream)).await else { return };
                let session = stream.get_ref().1;
                if let Some(certificate) = session.peer_certificates().and_then(PeerCertificate::new) {
                    client.certificate.get_or_init(|| certificate);
                }
                let multiplexed = session.alpn_protocol() == Some(H2);
                speak(worker, Tap { stream, observer: client, unread: Bytes::new() }, multiplexed).await;
            };
            Box::pin(secured).await;
        }
    }
}

async fn in_time<T>(worker: &Worker, client: &Client, handshake: impl Future<Output = io::Result<T>>) -> Option<T> {
    tokio::select! {
        biased;
        result = handshake => result.inspect_err(|error| tracing::debug!(peer = %client.peer, %error, "a handshake failed")).ok(),
        _ = client.overdue(worker) => None,
    }
}

/// Polls `future` only when it has been woken itself, and not with each request of the task that it is part of.
async fn when_woken<T>(future: impl Future<Output = T>) -> T {
    FuturesUnordered::from_iter([future]).select_next_some().await
}

async fn speak<S: AsyncRead + AsyncWrite + Unpin + 'static>(
    worker: &Rc<Worker>,
    io: Tap<S, Client>,
    multiplexed: bool,
) {
    io.observer.multiplexed.set(multiplexed);
    if multiplexed { Box::pin(speak_http2(worker, io)).await } else { speak_http1(worker, io).await }
}

async fn speak_http2<S: AsyncRead + AsyncWrite + Unpin + 'static>(worker: &Rc<Worker>, io: Tap<S, Client>) {
    let client = io.observer.clone();
    let service = service_fn(|request| {
        let busy = Busy::new(worker, &client);
        // It is large, and would be copied several times on its way into a task.
        Box::pin(async move {
            Ok::<_, Infallible>(
                pipeline::serve(&busy, request).await.map(|content| Reply { content, busy: Some(busy) }),
            )
        })
    });
    let mut builder = http2::Builder::new(LocalExecutor);
    builder.timer(TokioTimer::new()).keep_alive_interval(PING_INTERVAL);
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(2 * MAX_HEAD_BYTES as u32)
        .max_send_buf_size(128 * 1024);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));
    let mut said_goodbye = false;
    loop {
        let idle = tokio::select! {
            biased;
            result = &mut connection => return result.unwrap_or_else(|error| tracing::debug!(%error, "a client's connection failed")),
            () = worker.retired.cancelled(), if !said_goodbye => false,
            overdue = when_woken(client.overdue(worker)) => if let Some(Phase::Idle(_)) = overdue { true } else { return },
        };
        // Open streams go on, and the client takes new ones elsewhere.
        connection.as_mut().graceful_shutdown();
        said_goodbye = true;
        if idle {
            let _ = timeout(if worker.site.is_retiring() { LINGER } else { IDLE_TIMEOUT }, connection).await;
            return;
        }
    }
}

async fn speak_http1<S: AsyncRead + AsyncWrite + Unpin + 'static>(worker: &Rc<Worker>, io: Tap<S, Client>) {
    let (client, upgrade) = (io.observer.clone(), Rc::new(Cell::new(None)));
    let has_said_all = Cell::new(false);
    let service = service_fn(|request: Request<Incoming>| {
        let closes = |value: &HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"close");
        has_said_all.set(request.body().is_end_stream() && request.headers().get(CONNECTION).is_some_and(closes));
        let (busy, upgrade) = (Busy::new(worker, &client), upgrade.clone());
        async move {
            let response = pipeline::serve(&busy, request).await;
            Ok::<_, Infallible>(response.map(|content| match content {
                Content::Tunnel(tunnel) => {
                    upgrade.set(Some((tunnel, busy)));
                    Reply { content: Content::Whole(Bytes::new()), busy: None }
                }
                content => Reply { content, busy: Some(busy) },
            }))
        }
    });
    let mut builder = http1::Builder::new();
    // With room beyond the limit, most heads that exceed it get the pipeline's explanation and not hyper's bare 431.
    builder.max_buf_size(2 * MAX_HEAD_BYTES).header_read_timeout(None);
    let mut connection = builder.serve_connection(TokioIo::new(io), service);
    let result = tokio::select! {
        biased;
        result = &mut connection => result,
        overdue = when_woken(client.overdue(worker)) => return match overdue {
            Some(Phase::Idle(_)) => {
                // The end of the last response may still be in hyper's buffer.
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                let _ = timeout(IDLE_TIMEOUT, connection).await;
            }
            Some(Phase::Head(_)) => {
                worker.count_refusal(Refusal::RequestTimeout);
                let _ = timeout(LINGER, say_timeout(connection.into_parts().io.into_inner())).await;
            }
            _ => {}
        },
    };
    if let Err(error) = &result {
        if error.is_parse() {
            worker.count_refusal(if error.is_parse_too_large() { Refusal::HeadTooLarge } else { Refusal::BadRequest });
        }
        tracing::debug!(%error, "a client's connection failed");
    }
    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let mut io = io.into_inner();
    match upgrade.take().filter(|_| result.is_ok()) {
        Some((tunnel, busy)) => {
            io.unread = [read_buf, io.unread].concat().into();
            Box::pin(relay(io, tunnel, &busy)).await;
        }
        None if has_said_all.get() && result.is_ok() => {}
        None => {
            let patience = if worker.site.is_retiring() { RETIRING_TIMEOUT } else { LINGER };
            tokio::select! {
                _ = timeout(patience, discard(io)) => {}
                () = client.evicted.notified() => {}
            }
        }
    }
}

/// Passes a WebSocket's bytes both ways, until either side or the user's login ends.
async fn relay(mut client: impl AsyncRead + AsyncWrite + Unpin, mut upstream: Box<Tunnel>, busy: &Busy) {
    tokio::select! {
        _ = copy_bidirectional(&mut client, &mut upstream) => {}
        () = busy.revoked() => {}
        _ = busy.client.overdue(&busy.worker) => {}
    }
}

/// hyper has no request to answer, so the response is written by hand.
async fn say_timeout(mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
    let body = Refused::from(Refusal::RequestTimeout).explanation(Dialect::Own).to_string();
    let head = "HTTP/1.1 408 Request Timeout\r\ncontent-type: application/json\r\nconnection: close";
    stream.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    stream.shutdown().await
}

/// Closing a socket with unread data resets it, which can destroy a refusal before a client that is still
/// uploading has read it.
async fn discard(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let _ = stream.shutdown().await;
    let mut buffer = Vec::with_capacity(16 * 1024);
    while stream.read_buf(&mut buffer).await? > 0 {
        buffer.clear();
    }
    Ok(())
}
