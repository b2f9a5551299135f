//! A container's requests and limits.

use std::collections::BTreeSet;

use firesteel_core::{Error, Quantity, Result, Role, keys};
use firesteel_job::names::Rule;
use firesteel_job::objects::entries;
use serde_json::Value;

use super::checker::{Checker, Container};

pub(super) fn amounts(checker: &mut Checker<'_>, container: &Container<'_>) {
    let requests = &container.json["resources"]["requests"];
    let limits = &container.json["resources"]["limits"];
    let amounts = entries(requests).chain(entries(limits));
    let names: BTreeSet<&str> = amounts.map(|(name, _)| name).collect();
    for name in names {
        let Err(error) = check_resource(name, requests.get(name), limits.get(name)) else {
            continue;
        };
        let role = checker.role;
        let resource_keys: &[&str] = match name {
            "memory" => &[keys::EXECUTOR_MEMORY_LIMIT],
            "cpu" => &[keys::LIMIT_CORES.of(role), keys::REQUEST_CORES.of(role)],
            _ => &[&vendor_key(name, role)],
        };
        let path = format!("{}.resources", container.path);
        checker.refuse(&path, container.suspects(resource_keys), error);
    }
}

/// The key that gives a resource such as `nvidia.com/gpu` its domain.
fn vendor_key(resource: &str, role: Role) -> String {
    let device = resource.rsplit('/').next().unwrap_or(resource);
    format!("{}{device}.vendor", keys::RESOURCE_PREFIX.of(role))
}

fn check_resource(name: &str, request: Option<&Value>, limit: Option<&Value>) -> Result<()> {
    let request = request.map(Quantity::from_json).transpose()?;
    let limit = limit.map(Quantity::from_json).transpose()?;
    if !is_resource_name(name) {
        let error = Error::new(format!("{name:?} is not a resource"));
        return Err(error.fix("use cpu, memory, ephemeral-storage or DOMAIN/DEVICE"));
    }
    if let (Some(request), Some(limit)) = (request, limit)
        && request > limit
    {
        let message = format!("the {name} limit, {limit}, is below the request, {request}");
        return Err(Error::new(message).fix("raise the limit, or lower the request"));
    }
    let is_device = name.contains('/') && !name.contains("kubernetes.io/");
    let has_whole_limit = limit.is_some_and(Quantity::is_whole);
    let has_other_request = request.is_some() && request != limit;
    if is_device && (!has_whole_limit || has_other_request) {
        let error = Error::new(format!("{name} cannot be shared or overcommitted"));
        return Err(error.fix("give a whole number as its limit, and no other request"));
    }
    Ok(())
}

fn is_resource_name(name: &str) -> bool {
    let is_standard =
        matches!(name, "cpu" | "memory" | "ephemeral-storage") || name.starts_with("hugepages-");
    Rule::QualifiedName.allows(name) && (is_standard || name.contains('/'))
}
