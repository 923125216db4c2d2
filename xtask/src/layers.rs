//! Which crate may depend on which.

use crate::workspace::Package;

/// Each library, by its name after `daytank-`, and the crates here that it may depend on.
const LAYERS: &[(&str, &[&str])] = &[
    ("model", &[]),
    ("derive", &[]),
    ("migrations", &[]),
    ("memory-cache", &["model"]),
    ("stats-printer", &["model"]),
    ("redis", &["model"]),
    ("dao", &["model", "migrations"]),
    ("manager", &["model", "memory-cache"]),
    ("remote", &["model", "memory-cache", "manager"]),
    ("testkit", &[]),
    ("xtask", &[]),
];

/// The crates that wire the others together, and so may use any library.
const TOP: &[&str] = &["daytank", "benches", "manual"];

/// Outside crates that talk to a database or a network, and the only libraries that may use them.
const CONFINED: &[(&str, &[&str])] = &[
    ("diesel", &["dao", "migrations", "testkit"]),
    ("diesel-async", &["dao"]),
    ("r2d2", &["dao", "redis"]),
    ("libsqlite3-sys", &["dao", "testkit"]),
    ("redis", &["redis", "testkit"]),
    ("axum", &["remote"]),
    ("ureq", &["remote"]),
    ("tokio", &["dao", "remote"]),
];

/// A sentence for each dependency of the package that breaks the layering.
pub(crate) fn faults(package: &Package) -> Vec<String> {
    let name = short(&package.name);
    let below = LAYERS.iter().find(|(layer, _)| *layer == name).map(|(_, below)| *below);
    if below.is_none() && !TOP.contains(&name) {
        return vec![format!("{} has no place in {}", package.name, file!())];
    }
    let is_allowed = |dependency: &str| match below {
        None => name == "benches" || !["benches", "testkit"].contains(&short(dependency)),
        Some(below) if dependency.starts_with("daytank") => below.contains(&short(dependency)),
        Some(_) => CONFINED.iter().all(|(it, users)| *it != dependency || users.contains(&name)),
    };
    let forbidden = package.dependencies.iter().filter(|dependency| !is_allowed(dependency));
    forbidden
        .map(|dependency| format!("{} must not depend on {dependency}", package.name))
        .collect()
}

fn short(name: &str) -> &str {
    name.strip_prefix("daytank-").unwrap_or(name)
}

#[test]
fn upward_and_sideways_dependencies_are_faults() {
    let check = |name: &str, dependency: &str| {
        let dependencies = vec![dependency.into()];
        faults(&Package {
            name: name.into(),
            is_published: true,
            library: None,
            features: Vec::new(),
            dependencies,
        })
        .is_empty()
    };
    assert!(check("daytank-manager", "daytank-model"));
    assert!(check("daytank-manager", "rayon"));
    assert!(check("daytank-dao", "diesel"));
    assert!(check("daytank", "daytank-dao"));
    assert!(!check("daytank-manager", "daytank-dao"));
    assert!(!check("daytank-manager", "diesel"));
    assert!(!check("daytank-model", "daytank"));
    assert!(!check("daytank", "daytank-testkit"));
    assert!(!check("daytank-newcomer", "log"));
}
