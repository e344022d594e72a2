//! Turns one credential, and the Secret behind it, into something that a gate can check.

use tallygate_model::{
    config::AuthMethod,
    credential::{Digest, MAX_SECRET_BYTES, Salt},
    hash::PasswordHash,
};

use super::{SecretData, secret_value};
use crate::{
    Problem,
    problem::{Reason, is_dns_name, require},
    service_user::{CredentialSpec, HashSource, SecretKeyRef, SecretSource},
};

pub(super) enum Credential {
    Password(Digest),
    PasswordHash(PasswordHash),
    Token(Digest),
}

/// A well-formed credential whose value has yet to be read.
pub(super) struct Source<'a> {
    pub(super) field: String,
    kind: Kind,
    place: Place<'a>,
}

#[derive(Clone, Copy)]
enum Kind {
    Password,
    PasswordHash,
    Token,
    TokenHash,
}

enum Place<'a> {
    Inline(&'a str),
    Secret(&'a SecretKeyRef),
}

impl<'a> Source<'a> {
    pub(super) fn parse(index: usize, spec: &'a CredentialSpec) -> Result<Self, Problem> {
        let field = format!("spec.credentials[{index}]");
        let plain = |source: &'a SecretSource| Some(Place::Secret(&source.secret_key_ref));
        let hashed = |source: &'a HashSource| match (&source.value, &source.secret_key_ref) {
            (Some(value), None) => Some(Place::Inline(value)),
            (None, Some(reference)) => Some(Place::Secret(reference)),
            _ => None,
        };
        let (kind, name, place) = match (&spec.password, &spec.password_hash, &spec.token, &spec.token_hash) {
            (Some(source), None, None, None) => (Kind::Password, "password", plain(source)),
            (None, Some(source), None, None) => (Kind::PasswordHash, "passwordHash", hashed(source)),
            (None, None, Some(source), None) => (Kind::Token, "token", plain(source)),
            (None, None, None, Some(source)) => (Kind::TokenHash, "tokenHash", hashed(source)),
            _ => return Err(Problem::invalid(field, "set exactly one of password, passwordHash, token and tokenHash")),
        };
        match place {
            Some(place @ Place::Inline(_)) => Ok(Self { field: format!("{field}.{name}.value"), kind, place }),
            Some(place @ Place::Secret(reference)) => {
                let field = format!("{field}.{name}.secretKeyRef");
                require(is_dns_name(&reference.name), format!("{field}.name"), "must be a Secret's name")?;
                require((1..=253).contains(&reference.key.len()), format!("{field}.key"), "must have 1 to 253 bytes")?;
                Ok(Self { field, kind, place })
            }
            None => Err(Problem::invalid(format!("{field}.{name}"), "set exactly one of value and secretKeyRef")),
        }
    }

    pub(super) fn method(&self) -> AuthMethod {
        match self.kind {
            Kind::Password | Kind::PasswordHash => AuthMethod::Basic,
            Kind::Token | Kind::TokenHash => AuthMethod::Bearer,
        }
    }

    pub(super) fn resolve<'s>(
        &self,
        secret: &dyn Fn(&str) -> Option<&'s SecretData>,
        salt: &Salt,
        username: &str,
        notes: &mut Vec<String>,
    ) -> Result<Credential, Problem> {
        let value = match self.place {
            Place::Inline(text) => text.as_bytes(),
            Place::Secret(SecretKeyRef { name, key }) => secret_value(secret, name, key, &self.field)?,
        };
        let bad_hash = |error: &dyn std::fmt::Display| self.problem(Reason::InvalidHash, error);
        match self.kind {
            Kind::Password => Ok(Credential::Password(salt.password(username, self.plain(value, notes)?))),
            Kind::Token => {
                let token = self.plain(value, notes)?;
                check_token(token).map_err(|error| self.problem(Reason::InvalidCredential, &error))?;
                Ok(Credential::Token(salt.token(token)))
            }
            Kind::PasswordHash => PasswordHash::parse(&String::from_utf8_lossy(value))
                .map(Credential::PasswordHash)
                .map_err(|error| bad_hash(&error)),
            Kind::TokenHash => parse_token_hash(value)
                .map(|sha256| Credential::Token(salt.token_by_sha256(&sha256)))
                .map_err(|error| bad_hash(&error)),
        }
    }

    /// A password or a token, less the line break that `echo` and editors add.
    fn plain<'v>(&self, value: &'v [u8], notes: &mut Vec<String>) -> Result<&'v [u8], Problem> {
        let line = value.strip_suffix(b"\r\n").or_else(|| value.strip_suffix(b"\n"));
        if line.is_some() {
            notes.push(format!("{}: the line break at the end of the value is ignored", self.field));
        }
        match line.unwrap_or(value) {
            [] => Err(self.problem(Reason::InvalidCredential, &"is empty; give it a value")),
            long if long.len() > MAX_SECRET_BYTES => {
                Err(self.problem(Reason::InvalidCredential, &"is too long; use at most 1024 bytes"))
            }
            value => Ok(value),
        }
    }

    fn problem(&self, reason: Reason, error: &dyn std::fmt::Display) -> Problem {
        let message = match self.place {
            Place::Inline(_) => error.to_string(),
            Place::Secret(SecretKeyRef { name, key }) => format!("the key `{key}` of the Secret `{name}` {error}"),
        };
        Problem::new(reason, &self.field, message)
    }
}

fn check_token(token: &[u8]) -> Result<(), &'static str> {
    if token.get(..7).is_some_and(|start| start.eq_ignore_ascii_case(b"bearer ")) {
        Err("starts with `Bearer `, which clients add themselves; store the token alone")
    } else if !token.iter().all(u8::is_ascii_graphic) {
        Err("cannot be sent in a header; use only visible ASCII characters, with no spaces")
    } else {
        Ok(())
    }
}

/// A token comes with no username, so a salted hash would have to be tried for every user on every request.
fn parse_token_hash(value: &[u8]) -> Result<[u8; 32], &'static str> {
    let value = value.trim_ascii();
    let mut sha256 = [0; 32];
    hex::decode_to_slice(value.strip_prefix(b"sha256:").unwrap_or(value), &mut sha256)
        .map(|()| sha256)
        .map_err(|_| "must be `sha256:` and the 64 hex digits that `printf %s TOKEN | sha256sum` prints")
}
