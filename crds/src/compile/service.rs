//! Compiles an AuthService's spec. Repeats the CRD's rules, which `tallygate check` has no API server for.

use serde_json::Value;
use tallygate_model::{
    config::{AuthMethod, Backend, Route, Settings, Tls},
    credential::Salt,
    endpoint::{Endpoint, MAX_NAME_BYTES},
    money::{Currency, Price},
    order::Exec,
    route::Upstream,
};

use crate::{
    ADMIN_PORT, AuthServiceSpec, Problem,
    auth_service::{
        EndpointSpec, ExecSpec, MAX_ENDPOINTS, MAX_NAME_LENGTH, MAX_ROUTES, MAX_THREADS, Method, RouteSpec, TlsMode,
    },
    definition::SERVICE_NAME_RULE,
    problem::{At, is_dns_name, require},
};

/// Checks all that does not depend on other resources.
pub fn validate(name: &str, spec: &AuthServiceSpec) -> Result<(), Problem> {
    settings(name, spec, Salt::derive("")).map(drop)
}

pub fn is_service_name(name: &str) -> bool {
    is_dns_name(name) && name.len() <= MAX_NAME_LENGTH && !name.contains('.') && name.starts_with(char::is_alphabetic)
}

/// The settings, less the certificate.
pub(super) fn settings(name: &str, spec: &AuthServiceSpec, salt: Salt) -> Result<Settings, Problem> {
    require(is_service_name(name), "metadata.name", SERVICE_NAME_RULE)?;
    require(spec.port != 0, "spec.port", "must be from 1 to 65535")?;
    require(spec.port != ADMIN_PORT, "spec.port", "9480 is the gate's metrics port; choose another")?;
    require((1..=MAX_THREADS).contains(&spec.cpu_threads), "spec.cpuThreads", "must be from 1 to 64")?;
    require(spec.domain.as_deref().is_none_or(is_dns_name), "spec.domain", "must be a host name in lower case")?;
    require(
        spec.tls.secret_name.is_some() == (spec.tls.mode == TlsMode::Secret),
        "spec.tls",
        "set secretName together with mode: Secret, or neither",
    )?;
    require(spec.tls.secret_name.as_deref().is_none_or(is_dns_name), "spec.tls.secretName", "must be a Secret's name")?;
    require((1..=8).contains(&spec.auth.methods.len()), "spec.auth.methods", "must list 1 to 8 methods")?;
    require(spec.endpoints.len() <= MAX_ENDPOINTS, "spec.endpoints", "must have at most 1024 entries")?;
    if let Some(policy) = &spec.network_policy {
        let valid = policy.open_ports.len() <= 64 && !policy.open_ports.contains(&0);
        require(valid, "spec.networkPolicy.openPorts", "must list at most 64 ports from 1 to 65535")?;
    }

    let acl = spec.acl.clone().unwrap_or_default();
    let billing = spec.billing.clone().unwrap_or_default();
    let default_price =
        billing.default_price.map_or(Ok(Price::default()), |price| price.parse()).at("spec.billing.defaultPrice")?;
    let endpoints = spec.endpoints.iter().enumerate();
    Ok(Settings {
        port: spec.port,
        threads: spec.cpu_threads.into(),
        domain: spec.domain.clone(),
        tls: Tls::Unavailable,
        methods: spec.auth.methods.iter().map(|&method| method.into()).collect(),
        acl: super::acl(&acl.deny, acl.allow.as_ref())?,
        trusted_proxies: super::parse_all("spec.acl.trustedProxies", &acl.trusted_proxies)?,
        salt,
        request_timeout: spec.request_timeout.parse().at("spec.requestTimeout")?,
        response_timeout: spec.response_timeout.parse().at("spec.responseTimeout")?,
        routes: routes(spec)?,
        endpoints: endpoints
            .map(|(index, spec)| endpoint(&format!("spec.endpoints[{index}]"), spec, default_price))
            .collect::<Result<_, _>>()?,
        currency: billing.currency.map_or(Ok(Currency::NONE), |code| code.parse()).at("spec.billing.currency")?,
        default_price,
        access_log: spec.access_log,
    })
}

fn routes(spec: &AuthServiceSpec) -> Result<Vec<Route>, Problem> {
    require((1..=MAX_ROUTES).contains(&spec.routes.len()), "spec.routes", "must have 1 to 256 entries")?;
    let mut routes = Vec::<Route>::new();
    for (index, route_spec) in spec.routes.iter().enumerate() {
        let field = format!("spec.routes[{index}]");
        let route = route(&field, route_spec, spec.port)?;
        if let Some(twin) = routes.iter().position(|earlier| earlier.from.identity() == route.from.identity()) {
            let message = format!("is the same prefix as in spec.routes[{twin}]; remove one of them");
            return Err(Problem::invalid(format!("{field}.from"), message));
        }
        routes.push(route);
    }
    Ok(routes)
}

fn route(field: &str, spec: &RouteSpec, gate_port: u16) -> Result<Route, Problem> {
    require(spec.from.len() <= 256, format!("{field}.from"), "must have at most 256 bytes")?;
    require(!spec.public || spec.to.is_some(), field, "only a route with to can be public")?;
    let backend = match (&spec.to, &spec.exec, &spec.usage) {
        (Some(to), None, None) => {
            let field = format!("{field}.to");
            require(to.len() <= 2048, &field, "must have at most 2048 bytes")?;
            let upstream: Upstream = to.parse().at(&field)?;
            let loops = upstream.is_loopback() && upstream.port() == gate_port;
            require(!loops, &field, "is the gate itself; give the gate a spec.port that the application does not use")?;
            Backend::Http(upstream)
        }
        (None, Some(spec), None) => Backend::Exec(exec(&format!("{field}.exec"), spec)?),
        (None, None, Some(_)) => Backend::Usage,
        _ => return Err(Problem::invalid(field, "set exactly one of to, exec and usage")),
    };
    Ok(Route { from: spec.from.parse().at(format!("{field}.from"))?, public: spec.public, backend })
}

fn exec(field: &str, spec: &ExecSpec) -> Result<Exec, Problem> {
    require((1..=1024).contains(&spec.concurrency), format!("{field}.concurrency"), "must be from 1 to 1024")?;
    let forbidden_chars = match &spec.forbidden_chars {
        None => Some(r#""';\|&(){}$`"#.to_owned()),
        Some(Value::Array(list)) => list.iter().map(Value::as_str).collect(),
        Some(text) => text.as_str().map(str::to_owned),
    };
    Ok(Exec {
        image: spec.image.clone(),
        command_path: spec.command_path.clone(),
        forbidden_chars: forbidden_chars
            .ok_or("must be a string or a list of strings")
            .at(format!("{field}.forbiddenChars"))?,
        dry_run: spec.dry_run,
        concurrency: spec.concurrency.into(),
        max_waiting: spec.max_waiting.into(),
    })
}

fn endpoint(field: &str, spec: &EndpointSpec, default_price: Price) -> Result<Endpoint, Problem> {
    let path = spec.path.parse().at(format!("{field}.path"))?;
    let with_command = || spec.command.iter().fold(spec.path.clone(), |path, command| format!("{path} {command}"));
    let name = spec.name.clone().unwrap_or_else(with_command);
    require(
        (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control),
        format!("{field}.name"),
        "must have 1 to 256 bytes, and no control characters",
    )?;
    Ok(Endpoint {
        path,
        methods: methods(field, &spec.methods)?,
        command: spec.command.clone(),
        name,
        price: spec.price.as_ref().map_or(Ok(default_price), |price| price.parse()).at(format!("{field}.price"))?,
    })
}

fn methods(field: &str, methods: &[String]) -> Result<Vec<String>, Problem> {
    let is_method = |method: &String| {
        method.len() <= 32
            && method.starts_with(char::is_uppercase)
            && method.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'-'))
    };
    let valid = methods.len() <= 16 && methods.iter().all(is_method);
    require(valid, format!("{field}.methods"), "must list at most 16 HTTP methods in capitals, such as GET")?;
    Ok(methods.to_vec())
}

impl From<Method> for AuthMethod {
    fn from(method: Method) -> Self {
        match method {
            Method::Basic => Self::Basic,
            Method::Bearer => Self::Bearer,
        }
    }
}
