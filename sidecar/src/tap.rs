//! Notices traffic on a stream that hyper owns.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) trait Observer {
    fn received(&self, _bytes: &[u8]) {}
}

impl Observer for () {}

/// Up to here, joining the pieces of a message costs less than `writev`.
const SMALL_BYTES: usize = 4096;

pub(crate) struct Tap<S, O> {
    pub(crate) stream: S,
    pub(crate) observer: Rc<O>,
    /// What was taken from the stream earlier, and is read first.
    pub(crate) unread: bytes::Bytes,
}

impl<S: AsyncRead + Unpin, O: Observer> AsyncRead for Tap<S, O> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = if self.unread.is_empty() {
            Pin::new(&mut self.stream).poll_read(cx, buffer)
        } else {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(length));
            Poll::Ready(Ok(()))
        };
        if buffer.filled().len() > before {
            self.observer.received(&buffer.filled()[before..]);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin, O: Observer> AsyncWrite for Tap<S, O> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = pieces.iter().map(|piece| piece.len()).sum();
        if length > SMALL_BYTES {
            return Pin::new(&mut self.stream).poll_write_vectored(cx, pieces);
        }
        let mut joined = Vec::with_capacity(length);
        pieces.iter().for_each(|piece| joined.extend_from_slice(piece));
        self.poll_write(cx, &joined)
    }

    /// So that hyper does not copy large bodies.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
