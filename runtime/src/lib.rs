//! What Tallygate's programs share at run time. Knows nothing of what they do.

#[cfg(feature = "admin")]
pub mod admin;
pub mod dial;
pub mod logs;
pub mod metrics;
pub mod net;
pub mod signal;
pub mod tls;
pub mod wire;
