//! Finds out who sent a request.

use std::sync::{Arc, Mutex};

use http::{HeaderMap, header::AUTHORIZATION};
use tallygate_model::{
    config::AuthMethod,
    credential::{Digest, Presented},
};
use tokio::sync::Semaphore;

use crate::{
    gate::Core,
    lock,
    policy::{Member, Policy},
    refusal::Refusal,
};

/// Slow hashes being computed in this process. Each takes a core, and argon2 up to 128 MiB.
static HASHING: Semaphore = Semaphore::const_new(2);
/// Users with a hash being computed or waiting. Past this, the wait would outlast any client.
static QUEUED: Semaphore = Semaphore::const_new(256);

/// Remembers which password passed each of a user's slow hashes.
pub(crate) struct Verified {
    digests: Mutex<Box<[Option<Digest>]>>,
    /// One hash at a time for each user: a burst with one login pays once, and guesses at one name hold up no other.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Verified {
    pub(crate) fn new(hashes: usize) -> Self {
        Self { digests: Mutex::new(vec![None; hashes].into()), turn: Arc::default() }
    }

    fn contains(&self, digest: Digest) -> bool {
        lock(&self.digests).contains(&Some(digest))
    }
}

pub(crate) async fn authenticate<'p>(
    core: &Core,
    policy: &'p Policy,
    headers: &HeaderMap,
) -> Result<&'p Arc<Member>, Refusal> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let header = values.next().ok_or(Refusal::MissingCredentials)?;
    let settings = &policy.rules.settings;
    match Presented::parse(header.as_bytes()).filter(|_| values.next().is_none()) {
        Some(Presented::Bearer(token)) if settings.methods.contains(&AuthMethod::Bearer) => {
            policy.by_token.get(&settings.salt.token(token.0)).ok_or(Refusal::InvalidCredentials)
        }
        Some(Presented::Basic { username, password }) if settings.methods.contains(&AuthMethod::Basic) => {
            let digest = settings.salt.password(&username, &password.0);
            let member = policy.by_name.get(&*username).ok_or(Refusal::InvalidCredentials)?;
            if !member.user.passwords.contains(&digest) && !member.verified.contains(digest) {
                Box::pin(verify(core, member, digest, password.0)).await?;
            }
            Ok(member)
        }
        _ => Err(Refusal::InvalidCredentials),
    }
}

async fn verify(core: &Core, member: &Arc<Member>, digest: Digest, password: Vec<u8>) -> Result<(), Refusal> {
    if member.user.password_hashes.is_empty() {
        return Err(Refusal::InvalidCredentials);
    }
    let turn = member.verified.turn.clone().lock_owned().await;
    if !member.verified.contains(digest) {
        let queued = QUEUED.try_acquire().map_err(|_| Refusal::Overloaded)?;
        let hashing = HASHING.acquire().await.map_err(|_| Refusal::Overloaded)?;
        core.metrics.hashes.inc();
        let member = member.clone();
        let work = tokio::task::spawn_blocking(move || {
            // The work goes on if the client hangs up, so it must hold the permits itself.
            let _permits = (turn, queued, hashing);
            let passed = member.user.password_hashes.iter().position(|hash| hash.verify(&password))?;
            lock(&member.verified.digests)[passed] = Some(digest);
            Some(())
        });
        work.await.ok().flatten().ok_or(Refusal::InvalidCredentials)?;
    }
    // That took a while, in which the user may have been revoked.
    let policy = core.policy.load();
    let current = policy.as_ref().and_then(|policy| policy.by_name.get(&member.name));
    match current.filter(|current| current.user.password_hashes == member.user.password_hashes) {
        Some(current) if current.user.suspended => Err(Refusal::UserSuspended),
        Some(_) => Ok(()),
        None => Err(Refusal::InvalidCredentials),
    }
}
