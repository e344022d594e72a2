//! The `usage` backend: shows callers their own part of the bill.

use std::{collections::BTreeMap, time::Duration};

use http::{Method, Response, StatusCode};
use jiff::Timestamp;
use serde::Serialize;
use tallygate_model::{
    bill::{self, Line},
    calendar::Period,
    limit::QuotaPeriod,
    money::{Amount, Currency},
};
use tokio::sync::oneshot;

use crate::{body::Content, gate::Core, policy::Member, refusal::Refusal};

/// How many users' questions may wait for the ledger.
pub(crate) const QUEUE: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);

/// A request for one user's lines of the bill. Drop it if the ledger cannot be read.
pub struct Question {
    pub user: String,
    pub period: Period,
    pub answer: oneshot::Sender<Vec<Line>>,
}

#[derive(Serialize)]
struct Statement<'a> {
    user: &'a str,
    period: Period,
    lines: &'a [Line],
    totals: BTreeMap<Currency, Amount>,
    quota: Option<QuotaStatement>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct QuotaStatement {
    requests: u64,
    per: QuotaPeriod,
    used: u64,
    remaining: u64,
    resets_at: Timestamp,
}

pub(crate) async fn serve(
    core: &Core,
    member: &Member,
    method: &Method,
    rest: &str,
    query: Option<&str>,
) -> Result<Response<Content>, Refusal> {
    if !matches!(rest, "" | "/") {
        return Err(Refusal::NoRoute);
    }
    let now = Timestamp::now();
    let period = match query {
        None | Some("") => Some(Period::of(now)),
        Some(query) => query.strip_prefix("period=").and_then(|period| period.parse().ok()),
    };
    let period =
        period.filter(|_| matches!(*method, Method::GET | Method::HEAD)).ok_or(Refusal::InvalidUsageRequest)?;
    let lines = tokio::time::timeout(PATIENCE, ask(core, member, period)).await;
    let lines = lines.ok().flatten().ok_or(Refusal::LedgerUnavailable)?;
    let quota = member.user.quota.map(|quota| {
        let used = member.account.used().within(quota.per);
        let remaining = quota.requests.saturating_sub(used);
        QuotaStatement { requests: quota.requests, per: quota.per, used, remaining, resets_at: quota.resets_at(now) }
    });
    let statement = Statement { user: &member.name, period, lines: &lines, totals: bill::totals(&lines), quota };
    Ok(Content::json(StatusCode::OK, &statement))
}

async fn ask(core: &Core, member: &Member, period: Period) -> Option<Vec<Line>> {
    let _turn = member.asking.lock().await;
    let (answer, answered) = oneshot::channel();
    core.questions.try_send(Question { user: member.name.to_string(), period, answer }).ok()?;
    answered.await.ok()
}
