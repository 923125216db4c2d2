//! The `[database]` section, and the environment's say in it.

use std::env::VarError;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};

use super::jdbc::{self, Translation, escaped};
use super::setting::Setting;

#[derive(Clone, Default)]
pub(crate) struct DatabaseConfig {
    /// What its options say gives way to the settings beside it.
    url: Option<Translation>,
    user: Option<String>,
    password: Option<String>,
    pub(crate) pool_size: Option<u32>,
    pub(crate) threads: Option<usize>,
    pub(crate) poll_interval: Option<Duration>,
    pub(crate) connection_timeout: Option<Duration>,
    pub(crate) statement_timeout: Option<Duration>,
    pub(crate) snapshot_file: Option<String>,
}

impl DatabaseConfig {
    pub(super) fn apply(&mut self, setting: &Setting) -> Result<()> {
        let filled = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        match setting.key.as_str() {
            "url" => {
                let url = native_url(&location(setting)?).map_err(|fault| setting.error(fault))?;
                self.url = Some(url).filter(|it| !it.url.is_empty());
            }
            "user" => self.user = filled(setting.text()?),
            "password" => self.password = filled(setting.text()?),
            "pool_size" => self.pool_size = Some(setting.number(1, 10_000)?),
            "threads" => self.threads = Some(setting.number(1, 1024)?),
            "poll_interval" => self.poll_interval = Some(setting.duration()?),
            "connection_timeout" => self.connection_timeout = Some(setting.duration()?),
            "snapshot_file" => self.snapshot_file = Some(location(setting)?),
            "statement_timeout" => self.statement_timeout = Some(setting.duration()?),
            _ => {
                return Err(setting.unknown(
                    "url, user, password, pool_size, threads, poll_interval, connection_timeout, \
                     statement_timeout and snapshot_file",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn apply_environment(&mut self) -> Result<()> {
        if let Some(url) = variable("DAYTANK_URL")? {
            self.url = Some(native_url(&url).map_err(|fault| wrong("DAYTANK_URL", &fault))?);
        }
        let implied = self.url.clone().unwrap_or_default();
        self.user = variable("DAYTANK_USER")?.or(self.user.take()).or(implied.user);
        self.password = variable("DAYTANK_PASSWORD")?.or(self.password.take()).or(implied.password);
        self.connection_timeout = self.connection_timeout.or(implied.connection_timeout);
        self.statement_timeout = self.statement_timeout.or(implied.statement_timeout);
        Ok(())
    }

    /// Adds the user and password to a PostgreSQL URL, as options, which libpq ranks above the
    /// URL's own. In a MySQL or MariaDB URL they replace its own. SQLite has no use for them.
    pub(crate) fn url_with_credentials(&self) -> Option<String> {
        let mut url = self.url.clone()?.url;
        if let Some((scheme @ ("mariadb" | "mysql"), rest)) = url.split_once("://") {
            let host_ends = rest.find(['/', '?']).unwrap_or(rest.len());
            let (own, host) =
                rest[..host_ends].rsplit_once('@').unwrap_or(("", &rest[..host_ends]));
            let (user, password) = own.split_once(':').unwrap_or((own, ""));
            let [user, password] = [(&self.user, user), (&self.password, password)]
                .map(|(set, own)| set.as_deref().map_or(own.to_owned(), escaped));
            return Some(format!("{scheme}://{user}:{password}@{host}{}", &rest[host_ends..]));
        }
        if !is_postgres(&url) {
            return Some(url);
        }
        for (name, value) in [("user", &self.user), ("password", &self.password)] {
            let Some(value) = value else { continue };

            let separator = if url.contains('?') { '&' } else { '?' };
            url = format!("{url}{separator}{name}={}", escaped(value));
        }
        Some(url)
    }
}

/// A URL or a path. A control character in one is nearly always an unescaped backslash.
pub(super) fn location(setting: &Setting) -> Result<String> {
    let text = setting.text()?;
    if text.contains(char::is_control) {
        return Err(setting.error("holds a control character; write a backslash as two"));
    }
    Ok(text.trim().to_owned())
}

/// Turns a JDBC URL into Daytank's form, and refuses what would be taken for a file's name.
fn native_url(url: &str) -> Result<Translation, String> {
    const SUPPORTED: &str = "must name PostgreSQL, MySQL, MariaDB or SQLite: postgres://host/name, \
        mysql://host/name, mariadb://host/name, a file's path, or the JDBC URL of one of those";
    if url.starts_with(['"', '\'']) {
        return Err("starts with a quote that would count as part of it".into());
    }
    let Some(jdbc) = url.strip_prefix("jdbc:") else {
        let scheme = url.split_once("://").map(|(scheme, _)| scheme);
        let is_known = is_postgres(url)
            || matches!(scheme, None | Some("mariadb" | "mysql" | "sqlite" | "file"));
        let native = Translation { url: url.to_owned(), ..Translation::default() };
        return is_known.then_some(native).ok_or_else(|| SUPPORTED.into());
    };
    jdbc::translate(jdbc).unwrap_or_else(|| Err(SUPPORTED.into()))
}

fn is_postgres(url: &str) -> bool {
    url.starts_with("postgres://") || url.starts_with("postgresql://")
}

fn variable(name: &str) -> Result<Option<String>> {
    match std::env::var(name) {
        Ok(value) => Ok(Some(value).filter(|value| !value.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(wrong(name, "is not valid UTF-8")),
    }
}

fn wrong(variable: &str, fault: &str) -> Error {
    Error::new(ErrorKind::Configuration, format!("the environment variable {variable} {fault}"))
}
