//! Takes reports into the ledger.

use std::collections::BTreeMap;

use jiff::Timestamp;
use sqlx::{Any, AnyConnection, any::AnyArguments, query::Query};
use tallygate_model::{
    calendar::Day,
    usage::{Counts, Key, MAX_COUNT, Report, ServiceId},
};

use crate::{Error, Gate, Ledger, Result, database::Columns, gates};

type Statement<'q> = Query<'q, Any, AnyArguments>;

impl Ledger {
    /// Records all of `reports` or none. Only what goes beyond the counts already known is added to the bill.
    pub async fn record(&self, gate: &Gate, reports: &[Report], now: Timestamp) -> Result<()> {
        if !reports.iter().all(Report::is_well_formed) {
            return Err(Error::Malformed);
        }
        self.write(async {
            let mut transaction = self.begin().await?;
            let mut news = Vec::new();
            for report in reports {
                gates::advance(&mut transaction, gate, report, now).await?;
                let id = gate.id(&report.instance);
                for (key, counts) in &report.lines {
                    news.push((key, raise(&mut transaction, &id, key, *counts).await?));
                }
            }
            for report in reports.iter().filter(|report| report.sole) {
                gates::write_off(&mut transaction, gate, report.instance.started, now).await?;
            }
            news.retain(|(_, counts)| *counts != Counts::default());
            add_to_totals(&mut transaction, &gate.service, &news).await?;
            add_to_spent(&mut transaction, &gate.service, &news).await?;
            Ok(transaction.commit().await?)
        })
        .await
    }
}

/// Raises a run's counts to `reported`, and returns by how much.
async fn raise(connection: &mut AnyConnection, gate: &str, key: &Key, reported: Counts) -> Result<Counts> {
    let keyed = |sql: &'static str| bind_key(sqlx::query(sql).bind(gate).bind(key.day.number()), key);
    let select = keyed(
        "SELECT billed, failures, units FROM counts
         WHERE gate = $1 AND day = $2 AND username = $3 AND endpoint = $4 AND price = $5 AND currency = $6",
    );
    let known = select.fetch_optional(&mut *connection).await?.map(|row| row.counts()).transpose()?.unwrap_or_default();
    let news = reported.beyond(known);
    if news != Counts::default() {
        let upsert = keyed(
            "INSERT INTO counts (gate, day, username, endpoint, price, currency, billed, failures, units)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
             ON CONFLICT (gate, day, username, endpoint, price, currency) DO UPDATE SET
                 billed = excluded.billed, failures = excluded.failures, units = excluded.units",
        );
        bind_counts(upsert, known.at_least(reported)).execute(connection).await?;
    }
    Ok(news)
}

/// Gates share these rows. All lock them in the order of their keys, and so cannot deadlock.
/// Sums stop at [`MAX_COUNT`], so that no gate can make a query over everyone's usage overflow.
async fn add_to_totals(connection: &mut AnyConnection, service: &ServiceId, news: &[(&Key, Counts)]) -> Result<()> {
    let mut lines: Vec<_> =
        news.iter().map(|&(key, counts)| (Key { day: key.day.period().first_day(), ..key.clone() }, counts)).collect();
    lines.sort_by(|(a, _), (b, _)| a.cmp(b));
    for (key, counts) in lines {
        let upsert = sqlx::query(
            "INSERT INTO totals (period, namespace, service, username, endpoint, price, currency, billed, failures, units)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
             ON CONFLICT (period, namespace, service, username, endpoint, price, currency) DO UPDATE SET
                 billed = CASE WHEN totals.billed + $8 > $11 THEN $11 ELSE totals.billed + $8 END,
                 failures = CASE WHEN totals.failures + $9 > $11 THEN $11 ELSE totals.failures + $9 END,
                 units = CASE WHEN totals.units + $10 > $11 THEN $11 ELSE totals.units + $10 END",
        );
        let upsert = upsert.bind(key.day.period().to_string()).bind(&service.namespace).bind(&service.name);
        bind_counts(bind_key(upsert, &key), counts).bind(MAX_COUNT.cast_signed()).execute(&mut *connection).await?;
    }
    Ok(())
}

async fn add_to_spent(connection: &mut AnyConnection, service: &ServiceId, news: &[(&Key, Counts)]) -> Result<()> {
    let mut users = BTreeMap::<(&str, Day), u64>::new();
    for (key, counts) in news.iter().filter(|(_, counts)| counts.billed > 0) {
        let billed = users.entry((&key.user, key.day)).or_default();
        *billed = billed.saturating_add(counts.billed);
    }
    for ((user, day), billed) in users {
        sqlx::query(
            "INSERT INTO spent (namespace, service, username, day, billed, changed) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT (namespace, service, username, day) DO UPDATE SET
                 billed = CASE WHEN spent.billed + $5 > $7 THEN $7 ELSE spent.billed + $5 END, changed = excluded.changed",
        )
        .bind(&service.namespace)
        .bind(&service.name)
        .bind(user)
        .bind(day.number())
        .bind(billed.min(MAX_COUNT).cast_signed())
        .bind(Timestamp::now().as_millisecond())
        .bind(MAX_COUNT.cast_signed())
        .execute(&mut *connection)
        .await?;
    }
    Ok(())
}

fn bind_key<'q>(statement: Statement<'q>, key: &Key) -> Statement<'q> {
    statement.bind(&*key.user).bind(&*key.endpoint).bind(key.price.to_string()).bind(key.currency.to_string())
}

/// A well-formed report's counts are far below `i64::MAX`.
fn bind_counts(statement: Statement<'_>, counts: Counts) -> Statement<'_> {
    statement.bind(counts.billed.cast_signed()).bind(counts.failures.cast_signed()).bind(counts.units.cast_signed())
}
