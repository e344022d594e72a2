//! Reads Prometheus's text format.

use std::net::ToSocketAddrs;

use crate::client::Client;

pub struct Metrics(pub String);

impl Metrics {
    /// Empty if the server cannot be reached.
    pub fn scrape(address: impl ToSocketAddrs) -> Self {
        let response = Client::plain(address).and_then(|mut client| client.send("GET /metrics", &[]));
        Self(response.map(|response| response.text()).unwrap_or_default())
    }

    /// The sum of the samples of `name` that have all of `labels`, such as `user="alice"`, if there are any.
    pub fn sum(&self, name: &str, labels: &[&str]) -> Option<f64> {
        let samples = self.0.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let samples = samples.filter(|(rest, _)| rest.is_empty() || rest.starts_with('{'));
        let samples = samples.filter(|(rest, _)| labels.iter().all(|label| rest.contains(label)));
        samples.map(|(_, value)| value.parse::<f64>().unwrap()).reduce(|a, b| a + b)
    }
}
