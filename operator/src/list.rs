//! Lists in Kubernetes objects, as JSON.

use serde_json::{Value, json};

pub(crate) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Adds `item`, or replaces the one of its name: the webhook may run twice, and a pod may be a copy of another.
pub(crate) fn put(list: &mut Value, item: Value) {
    put_by("name", list, item);
}

pub(crate) fn put_by(key: &str, list: &mut Value, item: Value) {
    match list.as_array_mut() {
        Some(items) => match items.iter_mut().find(|old| old[key] == item[key]) {
            Some(old) => *old = item,
            None => items.push(item),
        },
        None => *list = json!([item]),
    }
}
