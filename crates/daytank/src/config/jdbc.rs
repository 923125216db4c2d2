//! Turns JDBC URLs into Daytank's. Each option is translated or refused, since one that a driver
//! passed over could leave a connection in the clear.

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// What is wrong with a URL. It names an option, and never quotes a value.
type Fault = String;

/// A URL that a driver takes, and what its options said that only a setting can.
#[derive(Clone, Default)]
pub(super) struct Translation {
    pub(super) url: String,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) connection_timeout: Option<Duration>,
    pub(super) statement_timeout: Option<Duration>,
}

/// A URL's options: those not yet looked at, and those for the driver.
struct Options {
    given: Vec<(String, String)>,
    native: Vec<(&'static str, String)>,
}

const FLAGS: [(&str, bool); 5] =
    [("true", true), ("1", true), ("", true), ("false", false), ("0", false)];

/// Translates what follows `jdbc:`. `None` means that it is for no database of Daytank's.
pub(super) fn translate(jdbc: &str) -> Option<Result<Translation, Fault>> {
    let (driver, rest) = jdbc.split_once(':')?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let mut options = Options::parse(query, driver == "postgresql");
    let translation = match driver {
        "sqlite" => sqlite(place, &mut options),
        "postgresql" => postgres(place, &mut options),
        "mariadb" if place.starts_with("//") => mariadb(place, &mut options),
        "mysql" if place.starts_with("//") => mysql(place, &mut options),
        _ => return None,
    };
    Some(translation.and_then(|translation| options.finish(translation)))
}

pub(super) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn postgres(place: &str, options: &mut Options) -> Result<Translation, Fault> {
    let host = if place.starts_with("//") { "" } else { "//localhost/" };
    let mut translation = options.login(format!("postgresql:{host}{place}"));
    let connect = options.time("connectTimeout", Duration::from_secs)?;
    translation.connection_timeout = options.time("loginTimeout", Duration::from_secs)?.or(connect);
    translation.statement_timeout = options.time("socketTimeout", Duration::from_secs)?;

    // To libpq, `ssl=true` would mean TLS with no check of the certificate.
    let implied = options.choice("ssl", &FLAGS)?.filter(|&on| on).map(|_| "verify-full");
    let modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
    let mode = options.choice("sslmode", &modes.map(|mode| (mode, mode)))?.or(implied);
    options.set("sslmode", mode);
    let roles = [
        ("any", "any"),
        ("primary", "read-write"),
        ("master", "read-write"),
        ("secondary", "read-only"),
        ("slave", "read-only"),
        ("preferSecondary", "prefer-standby"),
        ("preferSlave", "prefer-standby"),
    ];
    let role = options.choice("targetServerType", &roles)?;
    options.set("target_session_attrs", role);
    let keeps_alive = options.choice("tcpKeepAlive", &FLAGS)?;
    options.set("keepalives", keeps_alive.map(u8::from));
    let is_balanced = options.choice("loadBalanceHosts", &FLAGS)?.filter(|&on| on);
    options.set("load_balance_hosts", is_balanced.map(|_| "random"));

    let mut startup = Vec::from_iter(options.take("options"));
    if let Some(schemas) = options.take("currentSchema") {
        startup
            .push(format!("-c search_path={}", schemas.replace('\\', "\\\\").replace(' ', "\\ ")));
    }
    if options.choice("readOnly", &FLAGS)? == Some(true) {
        startup.push("-c default_transaction_read_only=on".to_owned());
    }
    options.set("options", Some(startup.join(" ")).filter(|text| !text.is_empty()));
    options.rename(&[
        ("ApplicationName", "application_name"),
        ("channelBinding", "channel_binding"),
        ("gssEncMode", "gssencmode"),
        ("kerberosServerName", "krbsrvname"),
        ("sslNegotiation", "sslnegotiation"),
    ]);
    // A file may also have libpq's own names.
    let own = "application_name channel_binding client_encoding connect_timeout dbname host hostaddr \
        keepalives keepalives_count keepalives_idle keepalives_interval passfile port service \
        ssl_max_protocol_version ssl_min_protocol_version sslcert sslcrl sslkey sslpassword \
        sslrootcert sslsni target_session_attrs tcp_user_timeout";
    own.split(' ').for_each(|name| options.rename(&[(name, name)]));
    Ok(translation)
}

/// Connector/J's options. Where the server has TLS, it is used unless the URL says otherwise.
fn mysql(place: &str, options: &mut Options) -> Result<Translation, Fault> {
    let mut translation = options.login(format!("mysql:{place}"));
    translation.connection_timeout = options.time("connectTimeout", Duration::from_millis)?;
    translation.statement_timeout = options.time("socketTimeout", Duration::from_millis)?;

    let is_on = options.choice("useSSL", &FLAGS)?;
    let is_required = options.choice("requireSSL", &FLAGS)?;
    let is_checked = options.choice("verifyServerCertificate", &FLAGS)?;
    let implied = match (is_on, is_required, is_checked) {
        (Some(false), ..) => "disabled",
        (.., Some(true)) => "verify_ca",
        (_, Some(true), _) => "required",
        _ => "preferred",
    };
    let modes = ["disabled", "preferred", "required", "verify_ca", "verify_identity"];
    let mode = options.choice("sslMode", &modes.map(|mode| (mode, mode)))?;
    let own = options.take("ssl_mode").filter(|_| mode.is_none());
    options.set("ssl_mode", own.or(Some(mode.unwrap_or(implied).to_owned())));
    let loads_files = options.choice("allowLoadLocalInfile", &FLAGS)?;
    options.set("local_infile", loads_files);
    // These set up Java's side alone. Diesel always speaks UTF-8, in UTC, with prepared statements.
    let javas = "allowPublicKeyRetrieval autoReconnect cachePrepStmts characterEncoding \
        prepStmtCacheSize prepStmtCacheSqlLimit rewriteBatchedStatements serverTimezone \
        useLegacyDatetimeCode useServerPrepStmts useUnicode";
    javas.split(' ').for_each(|name| drop(options.take(name)));
    let own = "local_infile ssl_ca ssl_cert ssl_key unix_socket";
    own.split(' ').for_each(|name| options.rename(&[(name, name)]));
    Ok(translation)
}

fn mariadb(place: &str, options: &mut Options) -> Result<Translation, Fault> {
    let mut translation = options.login(format!("mariadb:{place}"));
    translation.connection_timeout = options.time("connectTimeout", Duration::from_millis)?;
    translation.statement_timeout = options.time("socketTimeout", Duration::from_millis)?;

    // The driver has no TLS that is required and unchecked, so the weaker modes check too.
    let modes = [
        ("disable", "disabled"),
        ("disabled", "disabled"),
        ("false", "disabled"),
        ("trust", "required"),
        ("required", "required"),
        ("verify-ca", "verify_ca"),
        ("verify_ca", "verify_ca"),
        ("verify-full", "verify_identity"),
        ("verify_identity", "verify_identity"),
        ("true", "verify_identity"),
    ];
    let is_on = options.choice("useSsl", &FLAGS)?;
    let implied = is_on.map(|on| if on { "verify_identity" } else { "disabled" });
    let mode = options.choice("sslMode", &modes)?.or(implied);
    options.set("ssl_mode", mode);
    let loads_files = options.choice("allowLocalInfile", &FLAGS)?;
    options.set("local_infile", loads_files);
    if let Some(roots) = options.take("serverSslCert") {
        if roots.starts_with("classpath:") || roots.starts_with("-----BEGIN") {
            return Err("has the option `serverSslCert`, which must be the path of a file".into());
        }
        options.set("ssl_ca", Some(roots));
    }
    options.rename(&[("localSocket", "unix_socket")]);
    let own = "local_infile ssl_ca ssl_cert ssl_key ssl_mode unix_socket";
    own.split(' ').for_each(|name| options.rename(&[(name, name)]));
    Ok(translation)
}

fn sqlite(path: &str, options: &mut Options) -> Result<Translation, Fault> {
    if path.starts_with(":resource:") {
        return Err("names a Java resource, and must name a file".into());
    }
    let statement_timeout = options.time("busy_timeout", Duration::from_millis)?;
    let is_shared = options.choice("shared_cache", &FLAGS)?;
    options.set("cache", is_shared.map(|shared| if shared { "shared" } else { "private" }));
    let mode = options.choice("open_mode", &[("1", "ro"), ("2", "rw"), ("6", "rwc")])?;
    options.set("mode", mode);
    let own = "cache immutable mode modeof nolock psow vfs";
    own.split(' ').for_each(|name| options.rename(&[(name, name)]));
    // SQLite reads options only in a `file:` URL.
    let url = match options.native.is_empty() || path.starts_with("file:") {
        true => path.to_owned(),
        false => format!("file:{}", path.replace('%', "%25").replace('#', "%23")),
    };
    Ok(Translation { statement_timeout, ..options.login(url) })
}

impl Options {
    /// Only PostgreSQL's JDBC driver takes `+` for a space.
    fn parse(query: &str, has_plus: bool) -> Self {
        let pair = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = if has_plus { value.replace('+', " ") } else { value.to_owned() };
            (name.to_owned(), percent_decode_str(&value).decode_utf8_lossy().into_owned())
        };
        let given = query.split('&').filter(|pair| !pair.is_empty()).map(pair).collect();
        Self { given, native: Vec::new() }
    }

    fn take(&mut self, name: &str) -> Option<String> {
        let found = self.given.extract_if(.., |(own, _)| own.eq_ignore_ascii_case(name));
        found.last().map(|(_, value)| value)
    }

    fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, Fault> {
        let Some(text) = self.take(name) else { return Ok(None) };
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text));
        found.map(|&(_, choice)| Some(choice)).ok_or_else(|| {
            let words = choices.iter().map(|(word, _)| *word).filter(|word| !word.is_empty());
            let words = Vec::from_iter(words).join(", ");
            format!("has the option `{name}`, which must be one of: {words}")
        })
    }

    /// JDBC's 0 means no limit. Daytank always has one, and then keeps its own.
    fn time(&mut self, name: &str, unit: fn(u64) -> Duration) -> Result<Option<Duration>, Fault> {
        let count = self.take(name).map(|text| text.parse::<u32>()).transpose();
        let count =
            count.map_err(|_| format!("has the option `{name}`, which must be a whole number"));
        Ok(count?.filter(|&count| count > 0).map(|count| unit(count.into())))
    }

    fn login(&mut self, url: String) -> Translation {
        let (user, password) = (self.take("user"), self.take("password"));
        Translation { url, user, password, ..Translation::default() }
    }

    fn set(&mut self, name: &'static str, value: Option<impl ToString>) {
        self.native.extend(value.map(|value| (name, value.to_string())));
    }

    fn rename(&mut self, names: &[(&str, &'static str)]) {
        for (theirs, ours) in names {
            let value = self.take(theirs);
            self.set(ours, value);
        }
    }

    fn finish(self, mut translation: Translation) -> Result<Translation, Fault> {
        if let Some((name, _)) = self.given.first() {
            // What follows a bare `&` in a password is no name, and must not be shown.
            let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
            return Err(
                match is_name && (translation.password.is_none() || !self.given[0].1.is_empty()) {
                    true => format!(
                        "has the JDBC option `{name}`, for which Daytank has no equivalent: remove it"
                    ),
                    false => {
                        "has a malformed option; in a password, write & as %26 and ? as %3F".into()
                    }
                },
            );
        }
        for (at, (name, value)) in self.native.iter().enumerate() {
            if self.native[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(format!("sets `{name}` twice, under two names"));
            }
            let separator = if at == 0 { '?' } else { '&' };
            translation.url += &format!("{separator}{name}={}", escaped(value));
        }
        Ok(translation)
    }
}

#[test]
fn options_are_translated_or_refused_by_name() {
    let outcome = |jdbc| translate(jdbc).unwrap().map(|it| it.url);
    for (jdbc, native) in [
        ("postgresql:shop?ssl", "postgresql://localhost/shop?sslmode=verify-full"),
        ("postgresql://h/d?sslmode=Require&ssl=true", "postgresql://h/d?sslmode=require"),
        ("postgresql://h/d?ssl=false&ApplicationName=a+b", "postgresql://h/d?application_name=a b"),
        ("postgresql://h/d?currentSchema=a,+b", "postgresql://h/d?options=-c search_path=a,\\ b"),
        ("mysql://h/d?useSSL=false&serverTimezone=UTC", "mysql://h/d?ssl_mode=disabled"),
        ("mysql://h/d?requireSSL=true", "mysql://h/d?ssl_mode=required"),
        ("mysql://h/d?sslMode=VERIFY_IDENTITY", "mysql://h/d?ssl_mode=verify_identity"),
        ("mariadb://h/d?useSSL=true&user=me", "mariadb://h/d?ssl_mode=verify_identity"),
        (
            "mariadb://h/d?serverSslCert=/a&sslMode=trust",
            "mariadb://h/d?ssl_mode=required&ssl_ca=/a",
        ),
        ("sqlite:a.db?busy_timeout=5", "a.db"),
        ("sqlite:a.db?open_mode=1", "file:a.db?mode=ro"),
    ] {
        assert_eq!(percent_decode_str(&outcome(jdbc).unwrap()).decode_utf8_lossy(), native);
    }
    for (jdbc, words) in [
        ("postgresql://h/d?sslfactory=hunter2", "`sslfactory`"),
        ("postgresql://h/d?password=a&hunter2", "%26"),
        ("mariadb://h/d?sslMode=hunter2", "`sslMode`"),
        ("mariadb://h/d?sslMode=verify-full&ssl_mode=disabled", "`ssl_mode` twice"),
        ("mariadb://h/d?trustStore=hunter2", "`trustStore`"),
        ("sqlite:a.db?foreign_keys=on", "`foreign_keys`"),
    ] {
        let fault = outcome(jdbc).unwrap_err();
        assert!(fault.contains(words) && !fault.contains("hunter2"), "{fault}");
    }
}
