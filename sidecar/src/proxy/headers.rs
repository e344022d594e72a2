//! Which headers cross the gate, and which it adds.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING},
    request::Parts,
};

use tallygate_model::acl;

use super::Forward;

/// How many units an upstream wants billed for a request.
pub(crate) static UNITS: HeaderName = HeaderName::from_static("tallygate-units");
static USER: HeaderName = HeaderName::from_static("x-forwarded-user");
pub(crate) static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

pub(super) fn for_upstream(head: &mut Parts, forward: &Forward<'_, '_, '_>, length_is_known: bool) {
    let headers = &mut head.headers;
    let asked_for = match head.uri.authority() {
        Some(authority) => authority.as_str().parse().ok(),
        None => headers.get(HOST).cloned(),
    };
    let Forward { call, target, user } = forward;
    let trusted = acl::contains(&call.policy.rules.settings.trusted_proxies, call.client.peer);
    let [chain, host, proto, prefix] =
        [&FOR, &FORWARDED_HOST, &PROTO, &PREFIX].map(|name| trusted.then(|| joined(headers, name)).flatten());
    remove(headers, |name| is_hop_by_hop(name) || is_for_the_gate(name) || is_the_gates_to_set(name));
    if !length_is_known {
        // Left to itself, hyper would send a GET with no body.
        headers.remove(CONTENT_LENGTH);
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    headers.insert(HOST, target.host.clone());
    headers.insert(&FOR, after(chain, ", ", &call.client.address));
    headers
        .insert(&PROTO, proto.unwrap_or(HeaderValue::from_static(if call.client.secure { "https" } else { "http" })));
    let own_prefix_is_root = target.prefix == "/";
    headers.insert(
        &PREFIX,
        prefix
            .clone()
            .filter(|_| own_prefix_is_root)
            .unwrap_or_else(|| after(prefix.filter(|prefix| prefix != "/"), "", &target.prefix)),
    );
    if let Some(host) = call.policy.rules.domain.clone().or(host).or(asked_for) {
        headers.insert(&FORWARDED_HOST, host);
    }
    if let Some(user) = user {
        headers.insert(&USER, (*user).clone());
    }
}

/// All of a header's lines as one.
fn joined(headers: &HeaderMap, name: &HeaderName) -> Option<HeaderValue> {
    headers.get_all(name).iter().fold(None, |joined, line| Some(after(joined, ", ", line)))
}

fn after(earlier: Option<HeaderValue>, separator: &str, value: &HeaderValue) -> HeaderValue {
    let Some(earlier) = earlier else { return value.clone() };
    HeaderValue::from_bytes(&[earlier.as_bytes(), separator.as_bytes(), value.as_bytes()].concat())
        .expect("both parts are valid")
}

pub(super) fn for_client(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove(headers, is_hop_by_hop);
}

/// Removes the headers that are `unwanted`, and those that `Connection` names.
fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let connection = headers.get_all(CONNECTION);
    let named = |name: &str| {
        let mut tokens = connection.iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
        tokens.any(|token| token.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
    };
    let names: Vec<_> =
        headers.keys().filter(|name| unwanted(name.as_str()) || named(name.as_str())).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

/// Without `Trailer`, hyper sends no request trailers, so none can stand in for a header that the gate removes.
fn is_for_the_gate(name: &str) -> bool {
    matches!(name, "authorization" | "proxy-authorization" | "expect" | "trailer")
}

/// CGI and its heirs read `X_Forwarded_User` or `X.Forwarded.User` as `X-Forwarded-User`, so any separator counts.
fn is_the_gates_to_set(name: &str) -> bool {
    let starts_with = |prefix: &str| {
        let same = |(byte, wanted): (u8, u8)| byte == wanted || (wanted == b'-' && !byte.is_ascii_alphanumeric());
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(same)
    };
    name == "forwarded" || ["x-forwarded-", "x-real-ip", "tallygate-"].into_iter().any(starts_with)
}
