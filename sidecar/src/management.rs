//! GAP-8's Management API, in the spelling of its text and in that of its reference client.

mod api;
mod entry;
mod guard;
mod hub;
mod ports;
mod spec;
mod store;
mod usage;

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use http::StatusCode;
use jiff::Timestamp;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub use self::{
    guard::private_address,
    hub::{Home, Hub},
    spec::{Addresses, CertificateFiles, Defaults, Spec},
    usage::Recorder,
};
use crate::Tenant;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:6668";

/// What one process's API shows and may do.
pub struct Api {
    /// The services that come from AuthServices, as they are now.
    pub resources: Box<dyn Fn() -> Vec<Resource> + Send + Sync>,
    /// The services that the API makes. Without it, the whole API is read-only.
    pub hub: Option<Arc<Hub>>,
    /// What `/control/shutdown` cancels.
    pub shutdown: CancellationToken,
}

/// A service that the API can show and not change.
pub struct Resource {
    /// Its name in the API's paths.
    pub name: String,
    /// The AuthService's name, with its namespace if that is known.
    pub origin: String,
    pub bind: IpAddr,
    /// Stands in for the times of creation, which a gate is not told.
    pub since: Timestamp,
    pub tenant: Arc<Tenant>,
}

#[derive(Debug)]
struct Error(StatusCode, String);

impl Api {
    /// Serves until `shutdown`.
    pub async fn serve(self, listener: TcpListener) {
        let (shutdown, on_loopback) =
            (self.shutdown.clone(), listener.local_addr().is_ok_and(|address: SocketAddr| address.ip().is_loopback()));
        let routes = api::routes(self).layer(axum::middleware::from_fn_with_state(on_loopback, guard::refuse_pages));
        if let Err(error) = axum::serve(listener, routes).with_graceful_shutdown(shutdown.cancelled_owned()).await {
            tracing::error!(%error, "the Management API ended");
        }
    }
}

impl Error {
    fn invalid(message: impl std::fmt::Display) -> Self {
        Self(StatusCode::BAD_REQUEST, format!("{message:#}"))
    }

    fn conflict(message: String) -> Self {
        Self(StatusCode::CONFLICT, message)
    }

    fn no_service(name: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("there is no service {name:?}"))
    }

    fn no_user(service: &str, user: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("the service {service:?} has no user {user:?}"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, format!("cannot store the change, so it is not made: {error}"))
    }
}
