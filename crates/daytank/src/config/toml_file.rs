//! The TOML format.

use std::sync::Arc;

use daytank_model::Result;
use toml::de::{DeTable, DeValue};

use super::caches::{SetConfig, TableConfig, budget};
use super::queries::QueryConfig;
use super::setting::{Place, Setting, Value};
use super::{Config, stores};

struct Source {
    file: Arc<str>,
    line_ends: Vec<usize>,
}

pub(super) fn read(config: &mut Config, file: Arc<str>, text: &str) -> Result<()> {
    let source = Source { file, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() };
    // The parser's own rendering would quote the line, and with it perhaps a password.
    let root = DeTable::parse(text).map_err(|error| {
        let place = source.place(error.span().map_or(0, |span| span.start));
        let line = text.lines().nth(place.line - 1).and_then(|line| line.split_once('='));
        let is_name = |key: &&str| key.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
        let key = line.map(|(key, _)| key.trim()).filter(is_name);
        let subject = key.map_or("this".to_owned(), |key| format!("`{key}`"));
        place.error(format_args!("{subject} is not valid TOML: {}", error.message()))
    })?;
    let settings = source.settings(root.get_ref(), "");
    settings.iter().try_for_each(|setting| apply(config, setting))?;
    config.warnings.extend(unnamed(&settings, "budgets", &["budget"]));
    config.warnings.extend(unnamed(&settings, "stores", &["store", "snapshot_store"]));
    Ok(())
}

/// A warning for each section of a kind that no table or set names under any of these keys.
fn unnamed(root: &[Setting], kind: &str, keys: &[&str]) -> Vec<String> {
    let inside = |kinds: &[&str]| {
        let groups = root.iter().filter(|group| kinds.contains(&&*group.key));
        Vec::from_iter(groups.flat_map(Setting::section).flatten())
    };
    let sections = inside(&[kind]);
    let settings =
        inside(&["tables", "sets", "queries"]).into_iter().flat_map(Setting::section).flatten();
    let names = settings.filter(|setting| keys.contains(&&*setting.key));
    let named: Vec<_> =
        names.flat_map(|name| name.choice(sections.iter().map(|it| (&it.key, &it.key)))).collect();
    let idle = sections.iter().filter(|section| !named.contains(&&section.key));
    idle.map(|section| section.error("is named by no table or set in the file").to_string())
        .collect()
}

fn apply(config: &mut Config, setting: &Setting) -> Result<()> {
    let mut each = |apply: fn(&mut Config, &Setting) -> Result<()>| {
        setting.section()?.iter().try_for_each(|inner| apply(config, inner))
    };
    match setting.key.as_str() {
        "database" => each(|config, inner| config.database.apply(inner)),
        "budgets" => each(|config, inner| {
            config.budgets.insert(inner.key.clone(), budget(inner)?);
            Ok(())
        }),
        "stores" => each(stores::read),
        "tables" => each(|config, inner| {
            config.tables.insert(inner.key.clone(), TableConfig::read(inner)?);
            Ok(())
        }),
        "sets" => each(|config, inner| {
            config.sets.insert(inner.key.clone(), SetConfig::read(inner)?);
            Ok(())
        }),
        "queries" => each(|config, inner| {
            config.queries.insert(inner.key.clone(), QueryConfig::read(inner)?);
            Ok(())
        }),
        "printer" => setting.as_name().map(|name| config.printer = Some(name)),
        "default_set" => setting.text().map(|name| config.default_set = name.to_owned()),
        _ => Err(setting
            .unknown("printer, default_set, database, budgets, stores, tables, sets and queries")),
    }
}

impl Source {
    /// A table's settings in the order of the file, so that the first fault is the one reported.
    fn settings(&self, table: &DeTable<'_>, prefix: &str) -> Vec<Setting> {
        let settings = table.iter().map(|(spanned_key, value)| {
            let key = spanned_key.get_ref().to_string();
            let name = format!("{prefix}{key}");
            let value = match value.get_ref() {
                DeValue::String(text) => Value::Text(text.to_string()),
                DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                    .map_or(Value::Other, Value::Integer),
                DeValue::Boolean(flag) => Value::Flag(*flag),
                DeValue::Table(table) => Value::Section(self.settings(table, &format!("{name}."))),
                _ => Value::Other,
            };
            Setting { place: self.place(spanned_key.span().start), key, name, value }
        });
        let mut settings: Vec<_> = settings.collect();
        settings.sort_by_key(|setting| setting.place.line);
        settings
    }

    fn place(&self, offset: usize) -> Place {
        Place {
            file: self.file.clone(),
            line: self.line_ends.partition_point(|&end| end < offset) + 1,
        }
    }
}
