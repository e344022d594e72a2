//! What hyper lets through and the gate does not.

use http::{
    Request, Version,
    header::{HOST, TRANSFER_ENCODING},
};

use crate::{proxy::may_start_with, refusal::Refusal};

pub(crate) const MAX_HEAD_BYTES: usize = 64 * 1024;

/// `saw_length` is whether the head had a `Content-Length` on the wire.
pub(super) fn check<B>(request: &Request<B>, saw_length: bool) -> Result<(), Refusal> {
    let (mut bytes, mut hosts) = (request.uri().path_and_query().map_or(0, |target| target.as_str().len()), 0);
    let mut framed = saw_length;
    for (name, value) in request.headers() {
        bytes += name.as_str().len() + value.len() + ": \r\n".len();
        hosts += usize::from(name == HOST);
        // A proxy before the gate may have gone by another framing. Any other coding would reach the upstream with its
        // label removed.
        if name == TRANSFER_ENCODING
            && (std::mem::replace(&mut framed, true) || !value.as_bytes().eq_ignore_ascii_case(b"chunked"))
        {
            return Err(Refusal::BadRequest);
        }
    }
    match hosts {
        _ if bytes > MAX_HEAD_BYTES => Err(Refusal::HeadTooLarge),
        1 => Ok(()),
        0 if request.version() != Version::HTTP_11 => Ok(()),
        _ => Err(Refusal::BadRequest),
    }
}

/// Some frameworks take the method from one of these.
pub(super) fn overrides_method(headers: &http::HeaderMap) -> bool {
    headers.keys().any(|name| {
        ["x-http-method", "x-method-override"].into_iter().any(|prefix| may_start_with(name.as_str(), prefix))
    })
}
