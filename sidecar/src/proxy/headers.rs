//! Which headers cross the gate, and which it adds.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderName, HeaderValue, Version,
    header::{CONNECTION, CONTENT_LENGTH, COOKIE, FORWARDED, HOST, LOCATION, TE, TRANSFER_ENCODING, UPGRADE},
    request::Parts,
};

use tallygate_model::{acl, script::RUN};

use super::Forward;

/// How many units an upstream wants billed for a request.
pub(crate) static UNITS: HeaderName = HeaderName::from_static("tallygate-units");
pub(crate) static USER: HeaderName = HeaderName::from_static("x-forwarded-user");
pub(crate) static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

pub(super) fn for_upstream(head: &mut Parts, forward: &Forward<'_, '_, '_>) {
    let (Forward { call, target, user, websocket, .. }, headers) = (forward, &mut head.headers);
    let (client, rules) = (&call.busy.client, &call.policy.rules);
    let asked_for = match head.uri.authority() {
        Some(authority) => authority.as_str().parse().ok(),
        None => headers.get(HOST).cloned(),
    };
    let trusted = acl::contains(&rules.settings.trusted_proxies, client.peer);
    let [chain, host, proto, prefix] =
        [&FOR, &FORWARDED_HOST, &PROTO, &PREFIX].map(|name| trusted.then(|| joined(headers, name, ", ")).flatten());
    let takes_trailers = headers.get_all(TE).iter().any(|value| has_token(value, "trailers"));
    strip_request(headers);
    if head.version == Version::HTTP_2 {
        // HTTP/2 may split what HTTP/1.1 must have on one line.
        let cookies = joined(headers, &COOKIE, "; ");
        headers.extend(cookies.map(|cookies| (COOKIE, cookies)));
    }
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if *websocket {
        ask_for_websocket(headers);
    }

    let host = rules.domain.clone().or(host).or(asked_for.clone());
    let proto = proto.unwrap_or(HeaderValue::from_static(if client.secure { "https" } else { "http" }));
    if rules.settings.forwarded_header {
        headers.extend(forwarded(call.address, host.as_ref(), &proto).map(|value| (FORWARDED, value)));
    }
    let own_prefix = &call.route.prefix;
    let prefix = prefix.filter(|prefix| prefix != "/");
    headers
        .insert(&PREFIX, prefix.clone().filter(|_| own_prefix == "/").unwrap_or_else(|| after(prefix, "", own_prefix)));
    headers.insert(HOST, asked_for.filter(|_| target.proxy.preserve_host).unwrap_or_else(|| target.host.clone()));
    headers.insert(&FOR, after(chain, ", ", &client.address));
    headers.insert(&PROTO, proto);
    if let Some(host) = host {
        headers.insert(&FORWARDED_HOST, host);
    }
    if let Some(user) = user {
        headers.insert(&USER, (*user).clone());
    }
    if let Some(run) = &forward.run {
        headers.insert(&RUN, run.clone());
    }
    if let Some((name, value)) = &target.credential {
        headers.insert(name, value.clone());
    }
}

/// Removes what must not reach an upstream from a client, in a head or in trailers.
pub(super) fn strip_request(headers: &mut HeaderMap) {
    remove(headers, |name| is_hop_by_hop(name) || is_for_the_gate(name) || is_the_gates_to_set(name));
}

fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// RFC 7239. A part that is not plain is left out, so that no client can add parameters.
fn forwarded(client: IpAddr, host: Option<&HeaderValue>, proto: &HeaderValue) -> Option<HeaderValue> {
    let mut text = if client.is_ipv6() { format!("for=\"[{client}]\"") } else { format!("for={client}") };
    let is_plain = |value: &&str| value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
    text.extend(host.and_then(|host| host.to_str().ok()).filter(is_plain).map(|host| format!(";host=\"{host}\"")));
    text.extend(proto.to_str().ok().filter(is_plain).map(|proto| format!(";proto={proto}")));
    text.parse().ok()
}

fn has_token(list: &HeaderValue, token: &str) -> bool {
    list.as_bytes().split(|&byte| byte == b',').any(|listed| listed.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
}

/// All of a header's lines as one.
fn joined(headers: &HeaderMap, name: &HeaderName, separator: &str) -> Option<HeaderValue> {
    headers.get_all(name).iter().fold(None, |joined, line| Some(after(joined, separator, line)))
}

fn after(earlier: Option<HeaderValue>, separator: &str, value: &HeaderValue) -> HeaderValue {
    let Some(earlier) = earlier else { return value.clone() };
    HeaderValue::from_bytes(&[earlier.as_bytes(), separator.as_bytes(), value.as_bytes()].concat())
        .expect("both parts are valid")
}

pub(super) fn for_client(headers: &mut HeaderMap, forward: &Forward<'_, '_, '_>, switches: bool) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    remove(headers, is_hop_by_hop);
    if switches {
        ask_for_websocket(headers);
    }
    if let Some(location) = headers.get_mut(LOCATION)
        && let Some(public) = location
            .to_str()
            .ok()
            .and_then(|text| forward.target.proxy.upstream.relocate(text, &forward.call.route.from))
        && let Ok(public) = public.parse()
    {
        *location = public;
    }
}

/// Removes the headers that are `unwanted`, and those that `Connection` names.
fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let connection = headers.get_all(CONNECTION);
    let named = |name: &str| connection.iter().any(|list| has_token(list, name));
    let names: Vec<_> =
        headers.keys().filter(|name| unwanted(name.as_str()) || named(name.as_str())).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}

fn is_for_the_gate(name: &str) -> bool {
    matches!(name, "authorization" | "proxy-authorization" | "expect")
}

fn is_the_gates_to_set(name: &str) -> bool {
    name == "forwarded"
        || ["x-forwarded-", "x-real-ip", "tallygate-"].into_iter().any(|prefix| may_start_with(name, prefix))
}

/// CGI and its heirs read `X_Forwarded_User` or `X.Forwarded.User` as `X-Forwarded-User`, so any separator counts.
pub(crate) fn may_start_with(name: &str, prefix: &str) -> bool {
    let same = |(byte, wanted): (u8, u8)| byte == wanted || (wanted == b'-' && !byte.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(same)
}
