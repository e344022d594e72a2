//! The answers that the gate gives itself when it cannot give the backend's.

use http::{
    HeaderValue, Response, StatusCode,
    header::{CONNECTION, RETRY_AFTER, WWW_AUTHENTICATE},
};
use serde::Serialize;
use tallygate_model::config::AuthMethod;

use crate::body::Content;

macro_rules! refusals {
    ($($reason:ident $status:ident $message:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Refusal {
            $($reason,)*
        }

        impl Refusal {
            pub(crate) const ALL: &[Self] = &[$(Self::$reason,)*];

            pub(crate) fn reason(self) -> &'static str {
                match self {
                    $(Self::$reason => stringify!($reason),)*
                }
            }

            pub(crate) fn status(self) -> StatusCode {
                match self {
                    $(Self::$reason => StatusCode::$status,)*
                }
            }

            fn message(self) -> &'static str {
                match self {
                    $(Self::$reason => $message,)*
                }
            }
        }
    };
}

refusals! {
    BadRequest BAD_REQUEST "The request is not well-formed HTTP. Send one Host header, and a body that is chunked or has a Content-Length.",
    InvalidPath BAD_REQUEST "The path has a bad escape, or a dot segment that is hidden or climbs above the root.",
    AmbiguousPath BAD_REQUEST "The path may belong to two routes. Write its prefix in the right case, with no escapes.",
    InvalidUsageRequest BAD_REQUEST "Use GET, with no query or one such as ?period=2026-12.",
    MissingCredentials UNAUTHORIZED "Send credentials in the Authorization header.",
    InvalidCredentials UNAUTHORIZED "The credentials are not valid.",
    UserSuspended FORBIDDEN "This user is suspended.",
    NoRoute NOT_FOUND "No route serves this path.",
    RequestTimeout REQUEST_TIMEOUT "The request took too long to arrive.",
    RateLimited TOO_MANY_REQUESTS "Too many requests. Retry-After says when to try again.",
    QuotaExceeded TOO_MANY_REQUESTS "The quota is used up. Retry-After says when it resets.",
    HeadTooLarge REQUEST_HEADER_FIELDS_TOO_LARGE "The request line and headers exceed 64 KiB.",
    UpstreamFailed BAD_GATEWAY "The upstream could not be reached, or gave no valid answer.",
    NotConfigured SERVICE_UNAVAILABLE "The gate has no valid configuration, so it admits nobody.",
    Overloaded SERVICE_UNAVAILABLE "Too many passwords are waiting to be checked. Try again shortly.",
    LedgerUnavailable SERVICE_UNAVAILABLE "This user's usage cannot be read at the moment. Try again shortly.",
    UpstreamTimeout GATEWAY_TIMEOUT "The upstream took too long to answer.",
}

#[derive(Serialize)]
struct Explanation {
    status: &'static str,
    reason: &'static str,
    message: &'static str,
}

impl Refusal {
    pub(crate) fn explanation(self) -> impl Serialize {
        Explanation { status: "error", reason: self.reason(), message: self.message() }
    }

    /// `methods` are the ways to log in that a 401 offers.
    pub(crate) fn response(self, methods: &[AuthMethod]) -> Response<Content> {
        let mut response = Content::json(self.status(), &self.explanation());
        let headers = response.headers_mut();
        match self.status() {
            StatusCode::UNAUTHORIZED => {
                headers.extend(methods.iter().map(|&method| (WWW_AUTHENTICATE, challenge(method))))
            }
            StatusCode::SERVICE_UNAVAILABLE => headers.extend([(RETRY_AFTER, HeaderValue::from_static("1"))]),
            StatusCode::REQUEST_TIMEOUT => headers.extend([(CONNECTION, HeaderValue::from_static("close"))]),
            _ => {}
        }
        response
    }
}

fn challenge(method: AuthMethod) -> HeaderValue {
    HeaderValue::from_static(match method {
        AuthMethod::Basic => r#"Basic realm="tallygate", charset="UTF-8""#,
        AuthMethod::Bearer => r#"Bearer realm="tallygate""#,
    })
}
