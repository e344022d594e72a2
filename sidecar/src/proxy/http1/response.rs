//! Reads a response's head, and finds where its body ends by RFC 9112, section 6.3.

use std::{io, mem::MaybeUninit};

use bytes::{Buf, Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING},
};
use httparse::Status;
use hyper::ext::ReasonPhrase;

use super::{framing::Framing, malformed};
use crate::proxy::headers::has_token;

/// Of a head, and of trailers.
pub(super) const MAX_BYTES: usize = 128 * 1024;
pub(super) const MAX_FIELDS: usize = 100;

pub(super) struct Head {
    pub(super) response: Response<()>,
    pub(super) framing: Framing,
    pub(super) stays_open: bool,
}

/// Takes the final response's head from the start of `received` if it is whole, and interim responses before it.
pub(super) fn take(received: &mut BytesMut, method: &Method) -> io::Result<Option<Head>> {
    while !received.is_empty() {
        let (mut fields, mut parsed) =
            ([const { MaybeUninit::uninit() }; MAX_FIELDS], httparse::Response::new(&mut []));
        let config = httparse::ParserConfig::default();
        let length =
            match config.parse_response_with_uninit_headers(&mut parsed, received, &mut fields).map_err(malformed)? {
                Status::Complete(length @ ..=MAX_BYTES) => length,
                Status::Partial if received.len() < MAX_BYTES => break,
                _ => return Err(malformed("its head is larger than 128 KiB")),
            };
        let status = StatusCode::from_u16(parsed.code.unwrap_or_default()).map_err(malformed)?;
        let is_final = !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS;
        let head = is_final.then(|| interpret(&parsed, &received[..length], status, method)).transpose()?;
        received.advance(length);
        if head.is_some() {
            return Ok(head);
        }
    }
    Ok(None)
}

fn interpret(
    parsed: &httparse::Response<'_, '_>,
    bytes: &[u8],
    status: StatusCode,
    method: &Method,
) -> io::Result<Head> {
    let (mut headers, copy) = (HeaderMap::with_capacity(parsed.headers.len()), Bytes::copy_from_slice(bytes));
    let is_modern = parsed.version == Some(1);
    let (mut length, mut is_chunked, mut closes, mut keeps_alive) = (None, None, false, is_modern);
    for field in parsed.headers.iter() {
        let (name, mut passed) = (HeaderName::from_bytes(field.name.as_bytes()).map_err(malformed)?, field.value);
        if name == CONNECTION {
            closes |= has_token(field.value, "close");
            keeps_alive |= has_token(field.value, "keep-alive");
            // It names no header that would otherwise pass.
            if field.value.eq_ignore_ascii_case(b"keep-alive") {
                continue;
            }
        } else if name == TRANSFER_ENCODING {
            let last = field.value.rsplit(|&byte| byte == b',').next().unwrap_or_default();
            is_chunked = Some(last.trim_ascii().eq_ignore_ascii_case(b"chunked"));
        } else if name == CONTENT_LENGTH {
            // It may be repeated, and then passes once.
            let is_first = length.is_none();
            for text in field.value.split(|&byte| byte == b',') {
                let value = decimal(text.trim_ascii()).ok_or_else(|| malformed("Content-Length is no number"))?;
                if length.replace(value).is_some_and(|earlier| earlier != value) {
                    return Err(malformed("it has two different values of Content-Length"));
                }
                passed = text.trim_ascii();
            }
            if !is_first {
                continue;
            }
        }
        // One copy of the head holds all values.
        let start = passed.as_ptr().addr().wrapping_sub(bytes.as_ptr().addr());
        let value = if passed.is_empty() { Bytes::new() } else { copy.slice(start..start + passed.len()) };
        headers.append(name, HeaderValue::from_maybe_shared(value).map_err(malformed)?);
    }

    let switches = status == StatusCode::SWITCHING_PROTOCOLS || (method == Method::CONNECT && status.is_success());
    let is_empty = switches || method == Method::HEAD || matches!(status.as_u16(), 204 | 304);
    let framing = match (is_chunked, length) {
        _ if is_empty => Framing::DONE,
        (Some(_), _) if !is_modern => return Err(malformed("HTTP/1.0 has no Transfer-Encoding")),
        (Some(true), _) => Framing::CHUNKED,
        (None, Some(length)) => Framing::Length(length),
        (Some(false), _) | (None, None) => Framing::UntilClosed,
    };
    // With both framings, the upstream may think that the response ends elsewhere.
    let is_ambiguous = is_chunked.is_some() && length.is_some();
    let stays_open = keeps_alive && !(closes || switches || is_ambiguous);

    let mut response = Response::new(());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    let own_reason = parsed.reason.filter(|&reason| Some(reason) != status.canonical_reason());
    if let Some(reason) = own_reason.and_then(|reason| ReasonPhrase::try_from(reason.as_bytes()).ok()) {
        response.extensions_mut().insert(reason);
    }
    Ok(Head { response, framing, stays_open })
}

/// Below 2^63, as hyper has other uses for the largest lengths.
fn decimal(text: &[u8]) -> Option<u64> {
    let digits = str::from_utf8(text).ok().filter(|text| !text.starts_with(['+', '-']))?;
    digits.parse::<i64>().ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(method: Method, text: &str) -> Option<(Framing, bool)> {
        let mut received = BytesMut::from(&*format!("{}\r\n\r\nrest", text.replace('|', "\r\n")));
        let head = take(&mut received, &method).ok()?.unwrap();
        assert_eq!(received, "rest");
        Some((head.framing, head.stays_open))
    }

    #[test]
    fn finds_where_a_response_ends_and_whether_another_may_follow() {
        let five = Framing::Length(5);
        for (text, expected) in [
            ("1.1 200 OK|Content-Length: 5|Empty:", Some((five, true))),
            ("1.1 200|Content-Length: 5, 5|content-length: 5|Connection: a, Close", Some((five, false))),
            ("1.0 200 OK|Content-Length: 5", Some((five, false))),
            ("1.0 200 OK|Content-Length: 5|Connection: Keep-Alive", Some((five, true))),
            (
                "1.1 100 Continue||HTTP/1.1 103 Hints|Content-Length: 1||HTTP/1.1 200 OK|Content-Length: 5",
                Some((five, true)),
            ),
            ("1.1 200 OK|Transfer-Encoding: gzip, Chunked", Some((Framing::CHUNKED, true))),
            ("1.1 200 OK|Transfer-Encoding: chunked|Content-Length: 5", Some((Framing::CHUNKED, false))),
            ("1.1 200 OK|Transfer-Encoding: chunked|Transfer-Encoding: gzip", Some((Framing::UntilClosed, true))),
            ("1.1 200 OK", Some((Framing::UntilClosed, true))),
            ("1.1 204 No Content", Some((Framing::DONE, true))),
            ("1.1 304 Not Modified|Content-Length: 5", Some((Framing::DONE, true))),
            ("1.1 101 Switching Protocols", Some((Framing::DONE, false))),
            ("1.0 200 OK|Transfer-Encoding: chunked", None),
            ("1.1 200 OK|Content-Length: 5|Content-Length: 6", None),
            ("1.1 200 OK|Content-Length: +5", None),
            ("1.1 200 OK|Content-Length: -0", None),
            ("1.1 200 OK|Content-Length: 18446744073709551615", None),
            ("1.1 200 OK|Content-Length : 5", None),
            ("1.1 200 OK|A: b| folded", None),
            ("1.1 099 Low", None),
        ] {
            assert_eq!(read(Method::GET, &format!("HTTP/{text}")), expected, "{text}");
        }
        assert_eq!(read(Method::HEAD, "HTTP/1.1 200 OK|Content-Length: 5"), Some((Framing::DONE, true)));
        assert_eq!(read(Method::CONNECT, "HTTP/1.1 200 OK"), Some((Framing::DONE, false)));
    }

    #[test]
    fn a_head_is_awaited_only_up_to_its_limit() {
        let start = |length| BytesMut::from(&*format!("HTTP/1.1 200 OK\r\nA: {}", "a".repeat(length)));
        assert!(take(&mut start(1000), &Method::GET).unwrap().is_none());
        assert!(take(&mut start(MAX_BYTES), &Method::GET).is_err());
    }
}
