//! The workspace's packages, as Cargo reports them.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cargo;

/// The feature that swaps locks for a model checker's, which work only inside its own tests.
pub(crate) const MODEL_CHECKING: &str = "shuttle";

/// The feature that only `bench objects` turns on, since it takes minutes to build.
pub(crate) const HEAVY_PEER: &str = "foyer";

/// The feature of the Criterion benchmarks, which no test needs.
pub(crate) const MICROBENCHMARKS: &str = "criterion";

pub(crate) struct Workspace {
    pub(crate) packages: Vec<Package>,
    pub(crate) target_folder: PathBuf,
}

pub(crate) struct Package {
    pub(crate) name: String,
    pub(crate) is_published: bool,
    /// The root file of its library, if it has one.
    pub(crate) library: Option<PathBuf>,
    pub(crate) features: Vec<String>,
    /// What the package itself depends on. What only its tests use is left out.
    pub(crate) dependencies: Vec<String>,
}

impl Workspace {
    pub(crate) fn read() -> Result<Self> {
        let metadata = cargo::output(&mut cargo::command("metadata --no-deps --format-version 1"))?;
        Self::parse(&serde_json::from_str(&metadata)?)
            .context("`cargo metadata` gave an unexpected answer")
    }

    /// The argument that turns on every feature of every package, but for those named.
    pub(crate) fn features_except(&self, left_out: &[&str]) -> String {
        let is_wanted =
            |name: &str| !["default", MODEL_CHECKING].contains(&name) && !left_out.contains(&name);
        // A bare name is an error for any package that has an optional dependency of that name.
        let features = self.packages.iter().flat_map(|package| {
            let wanted = package.features.iter().filter(|name| is_wanted(name));
            wanted.map(|name| format!("{}/{name}", package.name))
        });
        let features: Vec<_> = features.collect();
        format!("--features={}", features.join(","))
    }

    /// For each package with model-checked tests, the arguments that select them.
    pub(crate) fn model_checks(&self) -> impl Iterator<Item = String> {
        self.packages
            .iter()
            .filter(|package| package.features.iter().any(|name| name == MODEL_CHECKING))
            .map(|package| format!("--package {} --features {MODEL_CHECKING} --lib", package.name))
    }

    fn parse(metadata: &Value) -> Option<Self> {
        let name = |value: &Value| value["name"].as_str().map(String::from);
        let packages = metadata["packages"].as_array()?.iter().map(|package| {
            let dependencies = package["dependencies"].as_array()?.iter();
            let dependencies = dependencies.filter(|dependency| dependency["kind"] != "dev");
            let is_library =
                |target: &&Value| matches!(target["kind"][0].as_str(), Some("lib" | "proc-macro"));
            let library = package["targets"].as_array()?.iter().find(is_library);
            Some(Package {
                name: name(package)?,
                is_published: package["publish"].is_null(),
                library: library.and_then(|target| target["src_path"].as_str()).map(Into::into),
                features: package["features"].as_object()?.keys().cloned().collect(),
                dependencies: dependencies.map(name).collect::<Option<_>>()?,
            })
        });
        let target_folder = metadata["target_directory"].as_str()?.into();
        Some(Self { packages: packages.collect::<Option<_>>()?, target_folder })
    }
}
