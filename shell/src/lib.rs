//! Everything that starts a user's process. It links statically, so it runs in any image, and knows neither
//! Kubernetes nor SQL.

pub mod job;
pub mod kapow;
mod process;
pub mod program;
