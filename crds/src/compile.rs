//! Compiles one service's resources into its gates' configuration.

mod credential;
mod job;
mod service;
mod user;

use std::{collections::BTreeMap, sync::Arc};

use tallygate_model::{
    acl::Acl,
    config::{Config, Identity, Settings, Tls},
    credential::{Hidden, Salt},
};

pub use self::{
    job::{Plan, plan},
    service::{is_service_name, validate as validate_service},
    user::validate as validate_user,
};
use crate::{
    AuthServiceSpec, Problem, ServiceUserSpec,
    auth_service::TlsMode,
    certificate::{self, Facts},
    problem::{At, Reason},
};

pub const MAX_USERS: usize = 100_000;

pub type SecretData = BTreeMap<String, Hidden<Vec<u8>>>;

/// One service's resources, all from one namespace.
pub struct Input<'a> {
    pub name: &'a str,
    /// Salts the digests. Any text that is stable and differs between services, such as the resource's UID.
    pub seed: &'a str,
    /// Absent if there is no AuthService of this name.
    pub service: Option<Result<&'a AuthServiceSpec, &'a Problem>>,
    /// The certificate for `tls.mode: SelfSigned`.
    pub self_signed: Option<&'a Identity>,
    /// Oldest first, since the older keeps a username or a token that two claim.
    pub users: Vec<UserInput<'a>>,
    pub secret: &'a dyn Fn(&str) -> Option<&'a SecretData>,
}

pub struct UserInput<'a> {
    /// The resource's name.
    pub name: &'a str,
    /// `spec.username`, even if the rest is undecodable: a broken edit does not give the name away.
    pub username: Option<&'a str>,
    pub spec: Result<&'a ServiceUserSpec, &'a Problem>,
}

#[derive(Debug)]
pub struct Compiled {
    pub config: Config,
    /// What is wrong with the AuthService.
    pub problem: Option<Problem>,
    pub certificate: Option<Facts>,
    /// One for each of [`Input::users`], in their order.
    pub users: Vec<Verdict>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The username, unless an older resource has it.
    pub username: Option<Arc<str>>,
    /// Credentials that have no problem of their own still admit the user.
    pub problem: Option<Problem>,
    /// What was accepted, but is worth knowing.
    pub notes: Vec<String>,
}

/// Never fails: whatever is wrong is left out of the configuration, and blamed on the one resource at fault.
pub fn compile(input: &Input<'_>) -> Compiled {
    let name = input.name;
    let settings = match input.service {
        Some(spec) => spec
            .map_err(Problem::clone)
            .and_then(|spec| Ok((spec, service::settings(name, spec, Salt::derive(input.seed))?))),
        None => {
            let message = format!("there is no AuthService `{name}` in this namespace; create it, or correct the name");
            return closed(input, None, &Problem::new(Reason::ServiceNotFound, "spec.service", message));
        }
    };
    let (spec, settings) = match settings {
        Ok(compiled) => compiled,
        Err(problem) => {
            let message = format!("the AuthService `{name}` is invalid, so it admits nobody; see its status");
            return closed(input, Some(problem), &Problem::new(Reason::ServiceInvalid, "spec.service", message));
        }
    };
    let (tls, certificate, problem) = match identity(input, spec) {
        Ok(Some((identity, facts))) => (Tls::Enabled(identity), Some(facts), None),
        Ok(None) => (Tls::Disabled, None, None),
        Err(problem) => (Tls::Unavailable, None, Some(problem)),
    };
    let mut roster = user::Roster::new(&settings, input.secret);
    let users = input.users.iter().map(|user| roster.enrol(user)).collect();
    let config = Config { users: roster.into_users(), settings: Some(Arc::new(Settings { tls, ..settings })) };
    Compiled { config, problem, certificate, users }
}

fn closed(input: &Input<'_>, problem: Option<Problem>, for_users: &Problem) -> Compiled {
    let verdict = |user: &UserInput<'_>| {
        let own = user.spec.map_err(Problem::clone).and_then(validate_user).err();
        Verdict { problem: Some(own.unwrap_or_else(|| for_users.clone())), ..Verdict::default() }
    };
    Compiled { config: Config::default(), problem, certificate: None, users: input.users.iter().map(verdict).collect() }
}

fn identity(input: &Input<'_>, spec: &AuthServiceSpec) -> Result<Option<(Identity, Facts)>, Problem> {
    const FIELD: &str = "spec.tls.secretName";
    let identity = match (spec.tls.mode, &spec.tls.secret_name) {
        (TlsMode::Disabled, _) => return Ok(None),
        (TlsMode::Secret, Some(name)) => {
            let text =
                |key| secret_value(input.secret, name, key, FIELD).map(|pem| String::from_utf8_lossy(pem).into_owned());
            Identity { certificate: text("tls.crt")?, key: Hidden(text("tls.key")?) }
        }
        _ => input.self_signed.cloned().ok_or_else(|| {
            Problem::new(Reason::InvalidCertificate, "spec.tls", "the self-signed certificate has not been made yet")
        })?,
    };
    let facts = certificate::inspect(&identity).map_err(|error| {
        Problem::new(Reason::InvalidCertificate, FIELD, format!("{error}; gates keep the certificate that they have"))
    })?;
    Ok(Some((identity, facts)))
}

/// Parses each text of a list. One that does not parse is never skipped, since it may be the rule that denies.
fn parse_all<T: std::str::FromStr<Err: std::fmt::Display>>(field: &str, texts: &[String]) -> Result<Vec<T>, Problem> {
    texts.iter().enumerate().map(|(index, text)| text.parse().at(format_args!("{field}[{index}]"))).collect()
}

fn acl(deny: &[String], allow: Option<&Vec<String>>) -> Result<Acl, Problem> {
    let allow = allow.map(|allow| parse_all("spec.acl.allow", allow)).transpose()?;
    Ok(Acl { deny: parse_all("spec.acl.deny", deny)?, allow })
}

fn secret_value<'a>(
    secret: &dyn Fn(&str) -> Option<&'a SecretData>,
    name: &str,
    key: &str,
    field: &str,
) -> Result<&'a [u8], Problem> {
    let data = secret(name).ok_or_else(|| {
        let message = format!("there is no Secret `{name}` in this namespace; create it, or correct the name");
        Problem::new(Reason::SecretNotFound, field, message)
    })?;
    data.get(key).map(|value| &*value.0).ok_or_else(|| {
        let message = format!("the Secret `{name}` has no key `{key}`; add it, or correct the key");
        Problem::new(Reason::SecretKeyNotFound, field, message)
    })
}

#[cfg(test)]
mod tests;
