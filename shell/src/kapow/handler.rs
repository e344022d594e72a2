//! One request on the user port, from its route to its script's end.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    extract::Request,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::TryStreamExt;
use http::{
    StatusCode, Uri,
    header::{CONTENT_LENGTH, LOCATION, RETRY_AFTER},
    request::Parts,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use tallygate_model::job::Exit;
use tallygate_runtime::lock;
use tokio::{
    sync::{OnceCell, OwnedSemaphorePermit},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use super::{
    Failure,
    form::Form,
    listen::Peer,
    reply::{Ending, Reply},
    routes::{self, Matches, Route},
    server::Server,
};

pub(super) const ESCAPED_IN_PATHS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const SMALL_BYTES: u64 = 64 * 1024;

pub(super) struct Handler {
    pub(super) route: Arc<Route>,
    pub(super) matches: Matches,
    pub(super) peer: Peer,
    pub(super) head: Parts,
    pub(super) reply: Reply,
    body: Mutex<Body>,
    form: OnceCell<Result<Form, Failure>>,
}

/// Counts as a running script until it has left, so that clients that do not read cannot fill the memory.
struct Unsent {
    bytes: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

pub(super) async fn serve(server: Arc<Server>, peer: Peer, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let path: Vec<_> = percent_decode_str(head.uri.path()).collect();
    if let Some(location) = cleaner_location(&path, &head.uri) {
        return (StatusCode::MOVED_PERMANENTLY, [(LOCATION, location)]).into_response();
    }
    let (route, matches) = match routes::find(&lock(&server.routes), &head.method, &path) {
        Ok(found) => found,
        Err(status) => return status.into_response(),
    };
    let Ok(permit) = server.room.clone().try_acquire_owned() else {
        return (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")]).into_response();
    };

    let permit = Arc::new(permit);
    let sending = permit.clone();
    let ((reply, response), abandoned) = (Reply::new(server.generation), server.stopping.child_token());
    // Dropped with this future or with the body, when the client leaves.
    let presence = abandoned.clone().drop_guard();
    let handler =
        Arc::new(Handler { route, matches, peer, head, reply, body: Mutex::new(body), form: OnceCell::new() });
    server.clone().running.spawn(async move {
        let ending = handler.clone().run(&server, &abandoned).await;
        drop(permit);
        abandoned.run_until_cancelled(handler.reply.finish(ending)).await;
    });
    let response = response.await.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response());
    let (mut head, body) = response.into_parts();
    match body.size_hint().exact() {
        Some(..=SMALL_BYTES) => return Response::from_parts(head, body),
        length => head.headers.extend(length.map(|length| (CONTENT_LENGTH, length.into()))),
    }
    let chunks = body.into_data_stream().map_ok(move |bytes| {
        let _ = &presence;
        Bytes::from_owner(Unsent { bytes, _permit: sending.clone() })
    });
    Response::from_parts(head, Body::from_stream(chunks))
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Handler {
    /// Empty from the second time on.
    pub(super) fn take_body(&self) -> Body {
        mem::take(&mut *lock(&self.body))
    }

    pub(super) async fn form(&self) -> Result<&Form, Failure> {
        self.form
            .get_or_init(|| Form::read(&self.head.headers, || self.take_body()))
            .await
            .as_ref()
            .map_err(|failure| *failure)
    }

    async fn run(self: Arc<Self>, server: &Server, abandoned: &CancellationToken) -> Ending {
        // The id is the data API's only credential.
        let (id, route) = (uuid::Uuid::new_v4().to_string(), self.route.clone());
        let mut command = server.scripts.command(&route.command_line);
        command.env("KAPOW_HANDLER_ID", &id);
        let mut script = match server.scripts.start(command, &route.pattern.to_string(), route.debug) {
            Ok(script) => script,
            Err(error) => {
                tracing::error!(route = %route.pattern, %error, "cannot start a script");
                return Ending::Failed;
            }
        };
        lock(&server.handlers).insert(id.clone(), self);
        let exit = abandoned.run_until_cancelled(timeout(server.timeout.unwrap_or(Duration::MAX), script.wait())).await;
        lock(&server.handlers).remove(&id);
        match exit {
            Some(Ok(Exit::Code(0))) => return Ending::Succeeded,
            Some(Ok(exit)) => {
                tracing::warn!(route = %route.pattern, code = exit.code(), "a script failed");
                return Ending::Failed;
            }
            Some(Err(_)) => tracing::warn!(route = %route.pattern, "a script timed out"),
            None => tracing::debug!(route = %route.pattern, "a script's client has left"),
        }
        script.end();
        Ending::TimedOut
    }
}

/// Where to send a client whose decoded `path` has an empty or a dot segment, so that no script gets one to match.
fn cleaner_location(path: &[u8], uri: &Uri) -> Option<String> {
    let mut segments = Vec::new();
    for segment in path.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    segments.extend(path.ends_with(b"/").then_some(&b""[..]));
    let clean = [b"/", &*segments.join(&b'/')].concat();
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    (clean != path).then(|| format!("{}{query}", percent_encode(&clean, ESCAPED_IN_PATHS)))
}
