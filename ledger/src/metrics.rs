//! The ledger's figures for Prometheus.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use prometheus::proto::MetricFamily;
use sqlx::Row;
use tallygate_model::{
    bill::{self, Bill, Line, Selection},
    calendar::{Day, Period},
    config::Config,
    usage::ServiceId,
};
use tallygate_runtime::{logs::Causes, metrics::Family};

use crate::{Error, Ledger, Result};

const NAMESPACE: &str = "resource_namespace";
const SERVICE: &str = "auth_service";
const USER: &str = "user";
const ENDPOINT: &str = "api_endpoint";
const PERIOD: &str = "period";

impl Ledger {
    /// While the database cannot be read the figures are absent, never zero. `services` supply the quotas.
    pub async fn metrics(&self, services: &[(ServiceId, Arc<Config>)], now: Timestamp) -> Vec<MetricFamily> {
        let figures = async {
            let periods = [Period::of(now), Period::of(now).previous()].map(Selection::all);
            let bills = [self.bill(&periods[0], now).await?, self.bill(&periods[1], now).await?];
            Result::Ok([
                vec![self.lifetime().await?],
                usage(&bills),
                finality(&bills),
                self.quotas(services, now).await?,
            ])
        };
        let figures = figures
            .await
            .inspect_err(|error: &Error| tracing::error!(error = %Causes(error), "cannot read the ledger"));
        let mut families = vec![
            Family::gauge("tallygate_ledger_up", "1 if the ledger could be read.", []).with([], figures.is_ok()),
            Family::counter("tallygate_ledger_write_failures_total", "Writes to the ledger that failed.", [])
                .with([], self.write_failures() as f64),
        ];
        families.extend(figures.into_iter().flatten().flatten());
        families
    }

    async fn lifetime(&self) -> Result<MetricFamily> {
        let query = sqlx::query(
            "SELECT namespace, service, username, endpoint, SUM(CAST(billed AS DOUBLE PRECISION))
             FROM totals GROUP BY namespace, service, username, endpoint",
        );
        let labels = [NAMESPACE, SERVICE, USER, ENDPOINT];
        let mut family = Family::counter("tallygate_usage_requests_total", "Billed requests, never reset.", labels);
        for row in self.read(async { Ok(query.fetch_all(self.pool()).await?) }).await? {
            family.add([row.try_get(0)?, row.try_get(1)?, row.try_get(2)?, row.try_get(3)?], row.try_get(4)?);
        }
        Ok(family.into())
    }

    async fn quotas(&self, services: &[(ServiceId, Arc<Config>)], now: Timestamp) -> Result<Vec<MetricFamily>> {
        let labels = [NAMESPACE, SERVICE, USER, "per"];
        let mut limits = Family::gauge("tallygate_quota_limit", "Billed requests that a user's quota allows.", labels);
        let mut used = Family::gauge("tallygate_quota_used", "Billed requests in the quota's current period.", labels);
        for (service, config) in services.iter().filter(|(_, config)| config.has_quotas()) {
            let spent = self.spent(service, Day::of(now), None).await?;
            for (user, quota) in config.users.iter().filter_map(|(name, user)| Some((name, user.quota?))) {
                let labels = [&*service.namespace, &service.name, user, &format!("{:?}", quota.per)];
                limits.add(labels, quota.requests as f64);
                used.add(labels, spent.users.get(user).map_or(0, |used| used.within(quota.per)) as f64);
            }
        }
        Ok(vec![limits.into(), used.into()])
    }
}

fn usage(bills: &[Bill]) -> Vec<MetricFamily> {
    let labels = [NAMESPACE, SERVICE, USER, ENDPOINT, PERIOD];
    let mut requests = Family::gauge("tallygate_period_requests", "Billed requests in a month.", labels);
    let mut failures = Family::gauge("tallygate_period_failures", "Failed requests in a month, not billed.", labels);
    let mut units = Family::gauge("tallygate_period_units", "Billed units in a month.", labels);
    let with_currency = [NAMESPACE, SERVICE, USER, ENDPOINT, PERIOD, "currency"];
    let mut amounts = Family::gauge("tallygate_period_amount", "The amount owed for a month.", with_currency);
    for bill in bills {
        let period = &*bill.period.to_string();
        // An endpoint has one line for each price that it had.
        for lines in bill.lines.chunk_by(|a, b| a.names() == b.names()) {
            let [namespace, service, user, endpoint] = lines[0].names();
            let sum = |count: fn(&Line) -> u64| lines.iter().map(|line| count(line) as f64).sum();
            requests.add([namespace, service, user, endpoint, period], sum(Line::billed));
            failures.add([namespace, service, user, endpoint, period], sum(|line| line.failures));
            units.add([namespace, service, user, endpoint, period], sum(|line| line.units));
            for (currency, amount) in bill::totals(lines) {
                amounts.add([namespace, service, user, endpoint, period, &currency.to_string()], amount.approximate());
            }
        }
    }
    vec![requests.into(), failures.into(), units.into(), amounts.into()]
}

fn finality(bills: &[Bill; 2]) -> Vec<MetricFamily> {
    let mut info =
        Family::gauge("tallygate_period_info", "Which month is this one, and which the last.", [PERIOD, "month"]);
    let mut is_final =
        Family::gauge("tallygate_period_final", "1 once no gate is left to report on a month.", [PERIOD]);
    let mut written_off = Family::gauge(
        "tallygate_period_written_off_gates",
        "Gates that ended in a month without a whole last report.",
        [NAMESPACE, SERVICE, PERIOD],
    );
    for (bill, month) in bills.iter().zip(["this", "last"]) {
        let period = &*bill.period.to_string();
        info.add([period, month], 1.0);
        is_final.add([period], bill.r#final.into());
        let mut services = BTreeMap::<_, f64>::new();
        for gate in &bill.written_off {
            *services.entry([&*gate.namespace, &gate.service, period]).or_default() += 1.0;
        }
        services.into_iter().for_each(|(labels, gates)| written_off.add(labels, gates));
    }
    vec![info.into(), is_final.into(), written_off.into()]
}
