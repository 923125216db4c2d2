//! The `[stores.NAME]` sections.

use daytank_model::Result;

use super::database::location;
use super::setting::Setting;
use super::{Config, Lazy};

const REDIS_SETTINGS: [&str; 4] = ["url", "password_variable", "root_certificates", "timeout"];

pub(super) fn read(config: &mut Config, section: &Setting) -> Result<()> {
    if config.stores.contains_key(&section.key) {
        return Err(section.error("is the name of a built-in store"));
    }
    let settings = section.section()?;
    let is_known = |it: &&Setting| it.key == "path" || REDIS_SETTINGS.contains(&&*it.key);
    if let Some(unknown) = settings.iter().find(|setting| !is_known(setting)) {
        return Err(unknown.unknown(&format!("path, or for Redis {}", REDIS_SETTINGS.join(", "))));
    }
    let find = |key| settings.iter().find(|setting| setting.key == key);
    let store = match (find("path"), find("url")) {
        (Some(path), _) if settings.len() > 1 => {
            return Err(path.error("names an SQLite file, which takes no other setting"));
        }
        (Some(path), _) => {
            let path = location(path)?;
            Lazy::new(move |_| daytank_dao::sqlite_store(&path))
        }
        (None, Some(url)) => redis(url, settings)?,
        (None, None) => {
            return Err(section.error("needs the `path` of an SQLite file, or the `url` of Redis"));
        }
    };
    config.stores.insert(section.key.clone(), store);
    Ok(())
}

#[cfg(feature = "redis")]
fn redis(url: &Setting, settings: &[Setting]) -> Result<Lazy> {
    let (mut builder, urls) = (daytank_redis::RedisStore::builder(), location(url)?);
    for one in urls.split(' ').filter(|one| !one.is_empty()) {
        builder = builder.url(one);
    }
    for setting in settings {
        builder = match setting.key.as_str() {
            "timeout" => builder.timeout(setting.duration()?),
            "password_variable" => builder.password(
                std::env::var(setting.text()?)
                    .map_err(|_| setting.error("names no environment variable that is set"))?,
            ),
            "root_certificates" => builder.root_certificates_pem(
                std::fs::read(location(setting)?)
                    .map_err(|cause| setting.error(format_args!("cannot be read: {cause}")))?,
            ),
            _ => builder,
        };
    }
    builder.check().map_err(|fault| url.error(format_args!("cannot be used: {fault}")))?;
    Ok(Lazy::new(move |_| Ok(builder.clone().open()?)))
}

#[cfg(not(feature = "redis"))]
fn redis(url: &Setting, _: &[Setting]) -> Result<Lazy> {
    Err(url.error("needs daytank's `redis` feature, which is off"))
}
