//! The bodies of responses.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{
    HeaderValue, Response, StatusCode,
    header::{CACHE_CONTROL, CONTENT_TYPE},
};
use hyper::body::{Body, Frame, SizeHint};
use serde::Serialize;

use crate::{proxy::Download, server::Busy};

pub(crate) enum Content {
    Whole(Bytes),
    Upstream(Download),
}

/// A body on its way to the client, whose connection counts as busy until the body is gone.
pub(crate) struct Reply {
    pub(crate) content: Content,
    pub(crate) _busy: Busy,
}

impl Content {
    pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Response<Self> {
        let mut json = serde_json::to_vec(value).expect("the gate's answers have only text as keys");
        json.push(b'\n');
        let mut response = Response::new(Self::Whole(json.into()));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match &mut self.content {
            Content::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Content::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Content::Upstream(download) => Pin::new(download).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Whole(bytes) => bytes.is_empty(),
            Content::Upstream(download) => download.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Upstream(download) => download.size_hint(),
        }
    }
}
