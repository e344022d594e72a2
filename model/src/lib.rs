//! Tallygate's vocabulary: plain data and pure functions, with no Kubernetes, sockets or SQL.

pub mod acl;
pub mod bill;
pub mod calendar;
pub mod channel;
pub mod command;
pub mod config;
pub mod control;
pub mod credential;
pub mod endpoint;
pub mod hash;
pub mod job;
pub mod json;
pub mod jwt;
pub mod limit;
pub mod money;
pub mod order;
pub mod page;
pub mod path;
pub mod pattern;
pub mod permit;
pub mod route;
pub mod script;
pub mod text;
pub mod usage;

/// Implements `Serialize` and `Deserialize` through `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
use serde_as_text;

/// Property tests use a fixed seed, so that a failure repeats.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
