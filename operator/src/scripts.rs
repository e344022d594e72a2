//! The containers in which a gate's scripts run: one for each route that has some, of that route's image.
//!
//! They share one volume with the gate. Each mounts only `tallygate-shell` from it, and the directory of its own socket.

use serde_json::{Value, json};
use tallygate_crds::{Problem, route::RouteSpec, script::HostSpec};
use tallygate_model::script::{POD_DIRECTORY, SOCKET};

use crate::{
    list::{items, put},
    options::Options,
    pod::{self, SHELL},
};

/// Of the volume, of the container that fills it, and the start of each host's.
pub(crate) const NAME: &str = "tallygate-scripts";
const PROGRAMS: &str = "/tallygate/bin";
const SOCKETS: &str = "/tallygate/run";
/// Kubernetes gives a container the pod's API token unless it has something there.
const API_TOKEN: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// What only a cluster finds wrong. Such a route gets no container, and the others work.
pub(crate) fn check(routes: &[RouteSpec]) -> Result<(), Problem> {
    for (index, route) in routes.iter().enumerate() {
        if let Some(Err((field, message))) = route.host().map(|(_, host)| identity(host)) {
            return Err(Problem::invalid(format!("{}.{field}", route.host_field(index)), message));
        }
    }
    Ok(())
}

/// The scripts' volumes that have no source, which the pod must have.
pub(crate) fn borrowed_volumes(routes: &[RouteSpec]) -> impl Iterator<Item = &str> {
    let volumes = routes.iter().filter_map(RouteSpec::host).flat_map(|(_, host)| host.volumes);
    let has_no_source =
        |volume: &&Value| pod::split_volume(volume).0.as_object().is_some_and(|fields| fields.len() == 1);
    volumes.filter(has_no_source).filter_map(|volume| volume["name"].as_str())
}

/// As native sidecars that come before the `gate`, they outlive its last request and let a Job's pod end.
pub(crate) fn add(spec: &mut Value, gate: &mut Value, routes: &[RouteSpec], options: &Options) {
    let hosts =
        routes.iter().filter_map(RouteSpec::host).filter_map(|(name, host)| Some((name, host, identity(host).ok()?)));
    let hosts: Vec<_> = hosts.collect();
    if hosts.is_empty() {
        return;
    }
    let mount = |part: &str, path: &str, read_only: bool| json!({"name": NAME, "subPath": part, "mountPath": path, "readOnly": read_only});
    put(&mut spec["volumes"], json!({"name": NAME, "emptyDir": {}}));
    put(&mut gate["volumeMounts"], json!({"name": NAME, "mountPath": POD_DIRECTORY, "readOnly": true}));
    let mut installer =
        json!({"name": NAME, "command": [SHELL, "install", PROGRAMS], "volumeMounts": [mount("bin", PROGRAMS, false)]});
    for field in ["image", "imagePullPolicy", "resources", "securityContext"] {
        installer[field] = gate[field].clone();
    }
    put(&mut spec["initContainers"], installer);

    let has_user = spec["securityContext"]["runAsUser"].as_u64().is_some_and(|user| user != 0);
    let usual = options.job_user.filter(|_| !has_user).map(|user| (user, user));
    for (name, host, run_as) in hosts {
        let (volumes, mut mounts): (Vec<_>, Vec<_>) = host.volumes.iter().map(pod::split_volume).unzip();
        for volume in volumes {
            if items(&spec["volumes"]).all(|own| own["name"] != volume["name"]) {
                put(&mut spec["volumes"], volume);
            }
        }
        mounts.extend([mount("bin", PROGRAMS, true), mount(&name, SOCKETS, false), mount("empty", API_TOKEN, true)]);
        let mut container = json!({
            "name": name,
            "image": host.image,
            "restartPolicy": "Always",
            "command": [
                format!("{PROGRAMS}/tallygate-shell"),
                "host",
                format!("--socket={SOCKETS}/{SOCKET}"),
                format!("--links={PROGRAMS}"),
                "--log=info",
                "--log-format=json",
            ],
            "env": host.env,
            "envFrom": host.env_from,
            "resources": host.resources.cloned().unwrap_or_else(|| json!({})),
            "volumeMounts": mounts,
            "securityContext": {
                "runAsNonRoot": !matches!(run_as, Some((0, _))),
                "allowPrivilegeEscalation": false,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
        });
        if let Some((user, group)) = run_as.or(usual) {
            (container["securityContext"]["runAsUser"], container["securityContext"]["runAsGroup"]) =
                (user.into(), group.into());
        }
        put(&mut spec["initContainers"], container);
    }
}

/// The ids that the host asks for, or the field that keeps it from running.
fn identity(host: HostSpec<'_>) -> Result<Option<(u32, u32)>, (&'static str, String)> {
    host.image.ok_or(("image", "is missing; on a cluster, scripts need an image to run in".to_owned()))?;
    let ids = host.run_as.map(|text| pod::identity(&text.parse()?));
    ids.transpose().map_err(|message| ("runAs", message))
}
