//! Notices traffic on a stream that hyper owns.

use std::{
    io,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(crate) trait Observer {
    fn received(&self, _bytes: &[u8]) {}
    fn sent(&self) {}
}

/// Offers no vectored writes, so that hyper joins head and body in one buffer: for small messages the copy
/// costs less than `writev`.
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
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        if matches!(poll, Poll::Ready(Ok(1..))) {
            self.observer.sent();
        }
        poll
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
