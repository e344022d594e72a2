//! Writes a request. Its framing is always the gate's own, whatever the client's was.

use std::{
    cell::Cell,
    io::{self, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{
    HeaderName, HeaderValue,
    header::{CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING},
};
use hyper::body::{Body, Frame};
use tokio::io::AsyncWrite;

use crate::proxy::{headers::has_token, message::Head, upload::Upload};

/// How much of a body is gathered for one write.
const BATCH_BYTES: usize = 64 * 1024;
const USUAL_HEAD_BYTES: usize = 1024;

/// What is left to send.
pub(super) struct Sending {
    buffer: Vec<u8>,
    /// How much of the buffer has been written.
    position: usize,
    /// Absent once it has ended.
    body: Option<Upload>,
    /// How much the body has yet to yield, unless it is sent in chunks.
    length: Option<u64>,
    /// The values of `Trailer`. No other trailers are sent.
    announced: Vec<HeaderValue>,
}

pub(super) enum Interruption {
    Body(io::Error),
    Connection,
}

impl Sending {
    pub(super) fn new(head: &impl Head, body: Upload) -> Self {
        let mut buffer = Vec::with_capacity(USUAL_HEAD_BYTES);
        for part in [head.method().as_str(), " ", head.target(), " HTTP/1.1\r\n"] {
            buffer.extend_from_slice(part.as_bytes());
        }
        let (length, mut had_length, mut announced) = (body.size_hint().exact(), false, Vec::new());
        head.for_each_header(|name, value| {
            had_length |= name == CONTENT_LENGTH;
            if name == TRAILER {
                announced.push(value.clone());
            }
            if name != CONTENT_LENGTH && name != TRANSFER_ENCODING {
                push_field(&mut buffer, name, value);
            }
        });
        match length {
            None => buffer.extend_from_slice(b"transfer-encoding: chunked\r\n"),
            Some(0) if !had_length => {}
            Some(length) => push_field(&mut buffer, &CONTENT_LENGTH, &length.into()),
        }
        buffer.extend_from_slice(b"\r\n");
        Self {
            buffer,
            position: 0,
            body: Some(body).filter(|body| length.is_none() || !body.is_end_stream()),
            length,
            announced,
        }
    }

    pub(super) fn poll(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        written: &Cell<bool>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Interruption>> {
        loop {
            self.gather(cx).map_err(Interruption::Body)?;
            if self.buffer.is_empty() {
                ready!(Pin::new(&mut *stream).poll_flush(cx)).map_err(|_| Interruption::Connection)?;
                return if self.body.is_none() { Poll::Ready(Ok(())) } else { Poll::Pending };
            }
            let Ok(length @ 1..) = ready!(Pin::new(&mut *stream).poll_write(cx, &self.buffer[self.position..])) else {
                return Poll::Ready(Err(Interruption::Connection));
            };
            written.set(true);
            self.position += length;
            if self.position == self.buffer.len() {
                self.position = 0;
                self.buffer.clear();
            }
        }
    }

    /// Takes what the body has ready, as far as there is room.
    fn gather(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while let Some(body) = self.body.as_mut().filter(|_| self.buffer.len() < BATCH_BYTES) {
            let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) else { break };
            let is_last = body.is_end_stream();
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => {
                    self.push_data(&data)?;
                    if is_last {
                        self.finish(None)?;
                    }
                }
                Some(Err(trailers)) => self.finish(trailers.into_trailers().ok())?,
                None => self.finish(None)?,
            }
        }
        Ok(())
    }

    fn push_data(&mut self, data: &Bytes) -> io::Result<()> {
        match &mut self.length {
            Some(length) => {
                *length = length.checked_sub(data.len() as u64).ok_or_else(wrong_length)?;
                self.buffer.extend_from_slice(data);
            }
            // An empty chunk would end the body.
            None if data.is_empty() => {}
            None => {
                write!(self.buffer, "{:x}\r\n", data.len())?;
                self.buffer.extend_from_slice(data);
                self.buffer.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }

    fn finish(&mut self, trailers: Option<http::HeaderMap>) -> io::Result<()> {
        self.body = None;
        match self.length {
            Some(0) => {}
            Some(_) => return Err(wrong_length()),
            None => {
                self.buffer.extend_from_slice(b"0\r\n");
                let is_announced =
                    |name: &HeaderName| self.announced.iter().any(|list| has_token(list.as_bytes(), name.as_str()));
                for (name, value) in trailers.iter().flatten().filter(|(name, _)| is_announced(name) && may_trail(name))
                {
                    push_field(&mut self.buffer, name, value);
                }
                self.buffer.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }
}

/// Some servers merge trailers into the head, where these would change how the request is framed, routed or read.
fn may_trail(name: &HeaderName) -> bool {
    let describes_body =
        matches!(name.as_str(), "content-encoding" | "content-length" | "content-range" | "content-type");
    !describes_body && !matches!(name.as_str(), "cache-control" | "host" | "max-forwards" | "set-cookie" | "trailer")
}

/// Neither type can hold a line break.
fn push_field(buffer: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    buffer.extend_from_slice(name.as_ref());
    buffer.extend_from_slice(b": ");
    buffer.extend_from_slice(value.as_bytes());
    buffer.extend_from_slice(b"\r\n");
}

fn wrong_length() -> io::Error {
    io::Error::other("the request's body is not as long as it said")
}
