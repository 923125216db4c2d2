//! The format of Java's `.properties` files, with the settings of one cache set.

use std::collections::HashMap;
use std::sync::Arc;

use daytank_memory_cache::Budget;
use daytank_model::Result;

use super::Config;
use super::caches::{Limit, SetConfig};
use super::setting::{Place, Setting, Value};

const KNOWN: &str = "url, user, password, cacheSetName, maxMemorySize and initialCapacity";

pub(super) fn read(config: &mut Config, file: Arc<str>, text: &str) -> Result<()> {
    let (mut set, mut kilobytes, mut seen) = (SetConfig::default(), 0, HashMap::new());
    for setting in parse(&file, text)? {
        if let Some(line) = seen.insert(setting.key.clone(), setting.place.line) {
            return Err(setting.error(format_args!("is already set on line {line}")));
        }
        let is_blank = setting.text().is_ok_and(|text| text.trim().is_empty());
        match setting.key.as_str() {
            "cacheSetName" | "maxMemorySize" | "initialCapacity" if is_blank => {}
            "url" | "user" | "password" => config.database.apply(&setting)?,
            "cacheSetName" => {
                config.default_set = setting.text()?.trim().to_owned();
                set.section = Some(Setting { key: config.default_set.clone(), ..setting });
            }
            "maxMemorySize" => kilobytes = setting.count::<u64>(0)?,
            "initialCapacity" => set.memory.initial_capacity = Some(setting.count(0)?),
            key => {
                let instead = replacement(key).ok_or_else(|| setting.unknown(KNOWN))?;
                let warning = format_args!("`{key}` is for the JVM, and is ignored: {instead}");
                config.warnings.push(setting.place.describe(warning));
            }
        }
    }
    set.memory.limit = Some(Limit::Own(Budget::bytes(kilobytes * 1024)));
    config.sets.insert(config.default_set.clone(), set);
    Ok(())
}

/// What takes the place of a key that only a JVM can use.
fn replacement(key: &str) -> Option<&'static str> {
    let is_class = key.ends_with("Class") || key.ends_with("ClassName");
    let names = |words: &[&str]| words.iter().any(|word| key.to_lowercase().contains(word));
    Some(match key {
        "loadFactor" => "the map grows by itself, from `initialCapacity`",
        _ if key == "driver" || (is_class && names(&["driver"])) => "`url` chooses the database",
        _ if !is_class => return None,
        _ if names(&["print", "stat"]) => {
            "name a `printer` in a TOML file, or pass one to `print_stats_with`"
        }
        _ if names(&["dao", "stor", "persist"]) => {
            "name a `store` in a TOML file, or pass one to the set's builder"
        }
        _ => "name a `policy`, `store` or `printer` in a TOML file, or pass one to the builder",
    })
}

fn parse(file: &Arc<str>, text: &str) -> Result<Vec<Setting>> {
    let (mut settings, mut lines) = (Vec::new(), text.lines().map(str::trim_start).zip(1..));
    while let Some((first, line)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut whole = first.to_owned();
        while whole.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1 {
            whole.pop();
            whole.extend(lines.next().map(|(next, _)| next));
        }
        let key_end = whole.find(|c: char| c == '=' || c == ':' || c.is_whitespace());
        let (key, rest) = whole.split_at(key_end.unwrap_or(whole.len()));
        let rest = rest.trim_start();
        let raw = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start();
        let place = Place { file: file.clone(), line };
        let mut setting = Setting { place, key: key.into(), name: key.into(), value: Value::Other };
        // Spaces after a value are invisible, and only a password can mean them.
        let text = unescape(if key == "password" { raw } else { raw.trim_end() });
        setting.value = Value::Text(text.ok_or_else(|| {
            setting.error("has a backslash that starts no escape; write a backslash as two")
        })?);
        settings.push(setting);
    }
    Ok(settings)
}

/// Java drops a backslash before any other letter, which would quietly ruin a Windows path.
fn unescape(raw: &str) -> Option<String> {
    let (mut units, mut letters) = (Vec::new(), raw.chars());
    while let Some(mut letter) = letters.next() {
        if letter == '\\' {
            letter = match letters.next().unwrap_or(' ') {
                'u' => {
                    let (digits, rest) = letters.as_str().split_at_checked(4)?;
                    units.push(u16::from_str_radix(digits, 16).ok()?);
                    letters = rest.chars();
                    continue;
                }
                't' => '\t',
                'n' => '\n',
                'r' => '\r',
                'f' => '\u{c}',
                other if other.is_alphanumeric() => return None,
                other => other,
            };
        }
        units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}
