//! Holds the committed CRDs against the types. `make generate` rewrites them.

use std::{env, fs, path::Path};

use serde_json::Value;

const HEADER: &str = "# Generated from crds/src by `make generate`.\n";
/// Client-side apply stores the whole object in an annotation of at most this size.
const APPLY_LIMIT: usize = 262_144;

#[test]
fn the_committed_definitions_match_the_types() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for definition in tallygate_crds::definition::all() {
        let plural = definition["spec"]["names"]["plural"].as_str().unwrap();
        let yaml = HEADER.to_owned() + &serde_saphyr::to_string(&definition).unwrap();
        assert!(yaml.len() < APPLY_LIMIT / 2);
        // Helm reads no file outside the chart, so the chart has a copy.
        for folder in ["crds", "helm/definitions"] {
            let path = root.join(folder).join(plural).with_extension("yaml");
            if env::var_os("TALLYGATE_GENERATE").is_some() {
                fs::write(&path, &yaml).unwrap();
            }
            assert!(fs::read_to_string(&path).is_ok_and(|text| text == yaml), "{path:?} is stale: run `make generate`");
        }
    }
}

#[test]
fn every_field_is_documented() {
    fn check(path: &str, schema: &Value) {
        let schema = schema.get("items").unwrap_or(schema);
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(&format!("{path}.{name}"), field);
        }
    }
    for definition in tallygate_crds::definition::all() {
        let name = definition["metadata"]["name"].as_str().unwrap();
        check(name, &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    }
}
