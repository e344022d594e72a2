//! The API has no login, so this keeps it from the public and from web pages.

use std::net::{IpAddr, SocketAddr};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use http::{
    HeaderMap, StatusCode,
    header::{HOST, ORIGIN},
    uri::Authority,
};

use super::Error;

/// Parses an address that the API may listen on.
pub fn private_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address: SocketAddr =
        text.replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| "must be IP:PORT, such as 127.0.0.1:6668")?;
    let is_private = match address.ip().to_canonical() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local(),
    };
    is_private
        .then_some(address)
        .ok_or("the Management API has no login, so it must be on a loopback or private address")
}

pub(super) async fn refuse_pages(
    State(on_loopback): State<bool>,
    request: Request,
    next: Next,
) -> Result<Response, Error> {
    let refusal = |message: &str| Err(Error(StatusCode::FORBIDDEN, message.into()));
    let headers = request.headers();
    if headers.contains_key(ORIGIN) || headers.get("sec-fetch-site").is_some_and(|site| site != "none") {
        return refusal("the Management API does not serve web pages");
    }
    if on_loopback && !names_this_machine(headers) {
        return refusal("call the Management API by its IP address or as localhost");
    }
    Ok(next.run(request).await)
}

/// A page can have its own name resolve to loopback, and then needs no `Origin` to read from there.
fn names_this_machine(headers: &HeaderMap) -> bool {
    headers.get_all(HOST).iter().all(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let host = authority.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
        })
    })
}
