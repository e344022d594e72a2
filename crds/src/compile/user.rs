//! Compiles ServiceUsers, and settles their claims to usernames and tokens.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tallygate_model::{
    command::Rules,
    config::{Settings, User},
    credential::{Digest, check_username},
    limit::{self, Quota, RateLimit},
};

use super::{
    MAX_USERS, SecretData, UserInput, Verdict,
    credential::{Credential, Source},
    service::is_service_name,
};
use crate::{
    Problem, ServiceUserSpec,
    duration::DurationText,
    problem::{At, Reason, require},
    service_user::{CommandsSpec, MAX_CREDENTIALS, QuotaPeriod, QuotaSpec, RateLimitSpec},
};

/// Checks what the API server would.
pub fn validate(spec: &ServiceUserSpec) -> Result<(), Problem> {
    parse(spec).map(drop)
}

/// The users enrolled so far.
pub(super) struct Roster<'a, 's> {
    settings: &'s Settings,
    secret: &'a dyn Fn(&str) -> Option<&'a SecretData>,
    users: BTreeMap<Arc<str>, Arc<User>>,
    /// The resource that holds each username, and each token.
    usernames: HashMap<&'a str, &'a str>,
    tokens: HashMap<Digest, &'a str>,
}

impl<'a, 's> Roster<'a, 's> {
    pub(super) fn new(settings: &'s Settings, secret: &'a dyn Fn(&str) -> Option<&'a SecretData>) -> Self {
        Self { settings, secret, users: BTreeMap::new(), usernames: HashMap::new(), tokens: HashMap::new() }
    }

    pub(super) fn into_users(self) -> BTreeMap<Arc<str>, Arc<User>> {
        self.users
    }

    pub(super) fn enrol(&mut self, input: &UserInput<'a>) -> Verdict {
        let mut verdict = Verdict::default();
        verdict.problem = self.try_enrol(input, &mut verdict).err();
        verdict
    }

    fn try_enrol(&mut self, input: &UserInput<'a>, verdict: &mut Verdict) -> Result<(), Problem> {
        let username = self.claim_username(input)?;
        verdict.username = Some(username.clone());
        let (mut user, sources) = parse(input.spec.map_err(Problem::clone)?)?;
        if self.users.len() >= MAX_USERS {
            let message = "the service already has 100000 users, which is the limit";
            return Err(Problem::new(Reason::TooManyUsers, "spec.service", message));
        }

        let (usable, disabled): (Vec<_>, Vec<_>) =
            sources.iter().partition(|source| self.settings.methods.contains(&source.method()));
        for source in disabled {
            let message = format!("is unused, as the service's auth.methods do not list {:?}", source.method());
            let problem = Problem::new(Reason::MethodDisabled, &source.field, message);
            if usable.is_empty() {
                return Err(problem);
            }
            verdict.notes.push(problem.to_string());
        }

        let mut problems = Vec::new();
        for source in &usable {
            match source.resolve(self.secret, &self.settings.salt, &username, &mut verdict.notes) {
                Ok(Credential::Password(digest)) => user.passwords.push(digest),
                Ok(Credential::PasswordHash(hash)) => user.password_hashes.push(hash),
                Ok(Credential::Token(digest)) => match self.claim_token(digest, input.name, source) {
                    Ok(()) => user.tokens.push(digest),
                    Err(problem) => problems.push(problem),
                },
                Err(problem) => problems.push(problem),
            }
        }
        if problems.len() < usable.len() {
            self.users.insert(username, Arc::new(user));
            problems.iter_mut().for_each(|problem| problem.message += " (the other credentials still work)");
        }
        problems.into_iter().next().map_or(Ok(()), Err)
    }

    fn claim_username(&mut self, input: &UserInput<'a>) -> Result<Arc<str>, Problem> {
        let (username, field) = input.username.map_or((input.name, "metadata.name"), |name| (name, "spec.username"));
        check_username(username).at(field)?;
        match *self.usernames.entry(username).or_insert(input.name) {
            owner if owner == input.name => Ok(username.into()),
            owner => {
                let message = format!("the older ServiceUser `{owner}` has the username `{username}`; choose another");
                Err(Problem::new(Reason::UsernameTaken, field, message))
            }
        }
    }

    fn claim_token(&mut self, digest: Digest, resource: &'a str, source: &Source<'_>) -> Result<(), Problem> {
        if *self.tokens.entry(digest).or_insert(resource) == resource {
            return Ok(());
        }
        // Naming the owner would tell this resource's author whose token they hold.
        let message = "an older ServiceUser has the same token; give each user their own";
        Err(Problem::new(Reason::TokenTaken, &source.field, message))
    }
}

/// The user without credentials, and where those come from.
fn parse(spec: &ServiceUserSpec) -> Result<(User, Vec<Source<'_>>), Problem> {
    require(is_service_name(&spec.service), "spec.service", "must be the name of an AuthService")?;
    spec.username.as_deref().map(check_username).transpose().at("spec.username")?;
    require((1..=MAX_CREDENTIALS).contains(&spec.credentials.len()), "spec.credentials", "must have 1 to 16 entries")?;
    let timeout = |text: &Option<DurationText>| text.as_ref().map(DurationText::parse).transpose();
    let user = User {
        suspended: spec.suspended,
        request_timeout: timeout(&spec.request_timeout).at("spec.requestTimeout")?,
        response_timeout: timeout(&spec.response_timeout).at("spec.responseTimeout")?,
        rate_limit: spec.rate_limit.as_ref().map(rate_limit).transpose()?,
        quota: spec.quota.as_ref().map(quota).transpose()?,
        acl: spec.acl.as_ref().map(|acl| super::acl(&acl.deny, acl.allow.as_ref()).map(Box::new)).transpose()?,
        commands: spec.commands.as_ref().map(commands).transpose()?,
        ..User::default()
    };
    let sources = spec.credentials.iter().enumerate().map(|(index, credential)| Source::parse(index, credential));
    Ok((user, sources.collect::<Result<_, _>>()?))
}

fn commands(spec: &CommandsSpec) -> Result<Box<Rules>, Problem> {
    require(
        spec.deny.len().max(spec.allow.len()) <= 256,
        "spec.commands",
        "must have at most 256 patterns in each list",
    )?;
    Ok(Box::new(Rules {
        deny: super::parse_all("spec.commands.deny", &spec.deny)?,
        allow: super::parse_all("spec.commands.allow", &spec.allow)?,
        run_as: spec.run_as.as_deref().map(str::parse).transpose().at("spec.commands.runAs")?,
        admin: spec.admin,
    }))
}

fn rate_limit(spec: &RateLimitSpec) -> Result<RateLimit, Problem> {
    require(spec.requests >= 1, "spec.rateLimit.requests", "must be at least 1")?;
    Ok(RateLimit { requests: spec.requests.unsigned_abs(), per: spec.per.parse().at("spec.rateLimit.per")? })
}

fn quota(spec: &QuotaSpec) -> Result<Quota, Problem> {
    require(spec.requests >= 0, "spec.quota.requests", "must not be negative")?;
    let per = match spec.per {
        QuotaPeriod::Day => limit::QuotaPeriod::Day,
        QuotaPeriod::Month => limit::QuotaPeriod::Month,
    };
    Ok(Quota { requests: spec.requests.unsigned_abs(), per })
}
