//! Request paths, reduced to one spelling before any rule or price looks at them.

mod template;

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
pub use template::{Template, TemplateError, TemplateSet};

/// A path with no dot segments or repeated slashes, and exactly one way to write each byte.
/// This is the path that the upstream receives.
///
/// Servers differ in what else they take for the same path, so there is a second, *lenient* reading:
/// escapes decoded, `\` taken for `/`, `;parameters` dropped and case ignored. Routes and prices must
/// hold under both readings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NormalPath<'a> {
    strict: Cow<'a, str>,
    /// Absent when equal to `strict`.
    lenient: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("must start with a slash")]
    Relative,
    #[error("has a `%` that two hex digits do not follow")]
    BadEscape,
    #[error("contains a NUL byte")]
    Nul,
    #[error("climbs above the root")]
    Climbs,
    #[error("hides a `.` or `..` segment behind an escape, a backslash or a semicolon")]
    HiddenDots,
}

impl<'a> NormalPath<'a> {
    /// Allocates only for a path with escapes, capitals, or something to remove.
    pub fn parse(raw: &'a str) -> Result<Self, PathError> {
        if !raw.starts_with('/') {
            return Err(PathError::Relative);
        }
        let normal =
            raw.bytes().all(is_literal) && raw.as_bytes().windows(2).all(|pair| !matches!(pair, b"//" | b"/."));
        let strict = if normal { Cow::Borrowed(raw) } else { Cow::Owned(resolve_dots(&normalise_escapes(raw)?)?) };
        let unambiguous = !strict.bytes().any(|byte| matches!(byte, b'%' | b';' | b'A'..=b'Z'));
        let lenient = if unambiguous { None } else { Some(read_leniently(&strict)?) };
        Ok(Self { strict, lenient })
    }

    pub fn into_owned(self) -> NormalPath<'static> {
        NormalPath { strict: Cow::Owned(self.strict.into_owned()), lenient: self.lenient }
    }

    pub fn as_str(&self) -> &str {
        &self.strict
    }

    pub fn lenient(&self) -> &str {
        self.lenient.as_deref().unwrap_or(&self.strict)
    }

    /// Whether the two readings differ.
    pub fn is_ambiguous(&self) -> bool {
        self.lenient.is_some()
    }
}

/// The segments of a path, of which a trailing slash adds none.
pub fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// RFC 3986's unreserved characters, which mean the same escaped or not.
fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// What RFC 3986 lets a path hold without an escape.
fn is_literal(byte: u8) -> bool {
    is_unreserved(byte) || matches!(byte, b'/' | b'!' | b'$' | b'&'..=b',' | b':' | b';' | b'=' | b'@')
}

fn normalise_escapes(raw: &str) -> Result<String, PathError> {
    let mut normal = String::with_capacity(raw.len());
    let mut bytes = raw.bytes();
    while let Some(first) = bytes.next() {
        let (byte, literal) = if first == b'%' {
            let mut digit = || bytes.next().and_then(|byte| char::from(byte).to_digit(16)).ok_or(PathError::BadEscape);
            let byte = (digit()? * 16 + digit()?) as u8;
            (byte, is_unreserved(byte))
        } else {
            (first, is_literal(first))
        };
        match byte {
            0 => return Err(PathError::Nul),
            _ if literal => normal.push(byte.into()),
            _ => normal.push_str(percent_encoding::percent_encode_byte(byte)),
        }
    }
    Ok(normal)
}

fn resolve_dots(path: &str) -> Result<String, PathError> {
    let mut resolved = String::with_capacity(path.len());
    for segment in segments(path) {
        match segment {
            "." => {}
            ".." => resolved.truncate(resolved.rfind('/').ok_or(PathError::Climbs)?),
            _ => resolved.extend(["/", segment]),
        }
    }
    if matches!(path.rsplit('/').next(), Some("" | "." | "..")) {
        resolved.push('/');
    }
    Ok(resolved)
}

fn read_leniently(path: &str) -> Result<String, PathError> {
    let mut lenient = String::with_capacity(path.len());
    for segment in percent_decode_str(path).decode_utf8_lossy().to_lowercase().split(['/', '\\']) {
        match segment.split(';').next().unwrap_or_default() {
            "" => {}
            "." | ".." => return Err(PathError::HiddenDots),
            name => lenient.extend(["/", name]),
        }
    }
    Ok(lenient)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn normalises() {
        for (raw, expected) in [
            ("/", Ok("/")),
            ("/a/b/", Ok("/a/b/")),
            ("//a///b", Ok("/a/b")),
            ("/a/./b/../c", Ok("/a/c")),
            ("/a/b/..", Ok("/a/")),
            ("/a/%2e%2E/b", Ok("/b")),
            ("/.well-known/x..", Ok("/.well-known/x..")),
            ("/%61%2fb%20", Ok("/a%2Fb%20")),
            ("/é{x}\\", Ok("/%C3%A9%7Bx%7D%5C")),
            ("/%252e%252e/", Ok("/%252e%252e/")),
            ("*", Err(PathError::Relative)),
            ("/a/../..", Err(PathError::Climbs)),
            ("/a%zz", Err(PathError::BadEscape)),
            ("/a%2", Err(PathError::BadEscape)),
            ("/a%00", Err(PathError::Nul)),
            ("/a/..%2Fb", Err(PathError::HiddenDots)),
            ("/a/..;/b", Err(PathError::HiddenDots)),
            ("/a/..\\b", Err(PathError::HiddenDots)),
        ] {
            let path = NormalPath::parse(raw);
            assert_eq!(path.as_ref().map(NormalPath::as_str).map_err(|error| *error), expected, "{raw}");
        }
    }

    #[test]
    fn reads_leniently() {
        assert_eq!(NormalPath::parse("/Admin;v=1%2Fx%5Cy%3Az").unwrap().lenient(), "/admin/x/y:z");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn normalising_twice_changes_nothing(raw in r"/([aA/.;\\é]|%2[eEfF5]|%5c|%|\.\./){0,12}") {
            if let Ok(path) = NormalPath::parse(&raw) {
                prop_assert_eq!(NormalPath::parse(path.as_str()), Ok(path.clone()));
                for reading in [path.as_str(), path.lenient()] {
                    prop_assert!(!reading.contains("//") && segments(reading).all(|name| name != "." && name != ".."));
                }
            }
        }
    }
}
