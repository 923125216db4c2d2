//! Configuration files.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use daytank::{Cached, Clock, Config, Daytank, ErrorKind, Lru, MemoryStore, ObjectStore, Result};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;
use tempfile::TempDir;

use crate::failures::assert_error;

diesel::table! { notes (id) { id -> BigInt, body -> Text } }

#[derive(Queryable, Cached)]
struct Note {
    id: i64,
    body: String,
}

/// A file in a folder that lasts as long as the first of the pair.
fn file(extension: &str, content: impl AsRef<[u8]>) -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("daytank").with_extension(extension);
    std::fs::write(&path, content).unwrap();
    (folder, path)
}

fn open(extension: &str, content: impl AsRef<[u8]>, database: &TestDatabase) -> Result<Daytank> {
    let config = Config::load(file(extension, content).1)?;
    Daytank::builder().config(config).url(database.url()).open()
}

#[test]
fn a_toml_file_sets_up_tables_sets_budgets_stores_and_the_printer() {
    for backend in backends() {
        let (database, local) = (TestDatabase::new(backend), TestDatabase::new(Backend::Sqlite));
        database.execute(
            "CREATE TABLE notes (id BIGINT PRIMARY KEY, body TEXT NOT NULL);
             INSERT INTO notes VALUES (1, 'one'), (2, 'two')",
        );
        let (url, local_path) = (database.url(), local.url());
        let content = format!(
            r#"printer = "prometheus"
            database = {{ url = '{url}', pool_size = 3, statement_timeout = "1m" }}
            budgets.shared.max_memory = "2 MiB"
            stores.local.path = '{local_path}'
            tables.notes = {{ loading = "lazy", budget = "shared", policy = "mine" }}
            sets.shared = {{ budget = "shared", store = "mine", time_to_live = "1h" }}
            sets.local = {{ max_entries = 0, store = "local", codec = "bincode" }}"#
        );
        let (own_store, clock) = (Arc::new(MemoryStore::new()), Clock::mock());
        let config = Config::load(file("toml", content).1).unwrap();
        let config =
            config.register_policy("mine", Lru::default).register_store("mine", own_store.clone());
        let budget = config.budget("shared").unwrap().clone();
        let cache = Daytank::builder().config(config).clock(clock.clone()).open().unwrap();

        let notes = cache.table::<Note>().build().unwrap();
        assert_eq!(notes.get(&1).unwrap().unwrap().body, "one");
        let [shared, on_disk] =
            ["shared", "local"].map(|name| cache.objects(name).build().unwrap());
        shared.put("k", &7).unwrap();
        on_disk.put("k", &7).unwrap();
        assert_eq!(budget.limit(), 2 << 20);
        assert_eq!(budget.used(), notes.stats().budget_used.unwrap() + shared.stats().budget_used);
        let packed =
            "SELECT count(*) FROM __daytank_objects WHERE instr(value, CAST('bincode' AS BLOB))";
        assert_eq!(local.integer(packed), 1);
        assert!(database.connect().try_execute("SELECT * FROM __daytank_objects").is_err());

        let mut metrics = Vec::new();
        cache.print_stats(&mut metrics).unwrap();
        let metrics = String::from_utf8(metrics).unwrap();
        assert!(metrics.contains("daytank_table_rows_held{table=\"notes\"} 1\n"), "{metrics}");
        assert!(metrics.contains("daytank_objects_in_store{set=\"local\"} 1\n"), "{metrics}");

        budget.set_limit(0).unwrap();
        assert_eq!((notes.stats().rows_held, own_store.usage("shared").unwrap().objects), (0, 1));
        assert_eq!(shared.get("k").unwrap(), Some(7));
        clock.advance(Duration::from_secs(3600));
        assert_eq!(shared.get("k").unwrap(), None);
    }
}

#[test]
fn a_properties_file_sets_up_one_set_and_warns_of_jvm_keys() {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        let url = match backend {
            Backend::Sqlite => format!("sqlite:{}", database.url().replace('\\', "\\\\")),
            Backend::Postgres => database.url().replace("postgres://", "postgresql://"),
            Backend::Mariadb | Backend::Mysql => {
                database.execute("CREATE USER jdbc@'127.0.0.1' IDENTIFIED BY 'p&ss wörd'; GRANT ALL ON *.* TO jdbc@'127.0.0.1'");
                database.url().replace("root@", "jdbc:replaced@")
            }
        };
        let content = format!(
            "! Comment\ndriver=org.example.Driver\nurl = jdbc\\:{url}\npassword: p&ss w\\u00f6rd\n\
             cacheSetName  caf\\u00e9 \\\n   au lait \nmaxMemorySize=3\ninitialCapacity=16\n\
             loadFactor=0.75\nstatsPrinterClass=org.example.Printer\n"
        );
        let config = Config::load(file("properties", content).1).unwrap();
        let expected = [
            ("line 2: `driver`", "`url`"),
            ("line 9: `loadFactor`", "`initialCapacity`"),
            ("line 10: `statsPrinterClass`", "`printer`"),
        ];
        assert_eq!(config.warnings().len(), expected.len());
        for (warning, (key, instead)) in config.warnings().iter().zip(expected) {
            assert!(warning.contains(key) && warning.contains(instead), "{warning}");
        }
        let cache = Daytank::builder().config(config).open().unwrap();
        let objects = cache.objects::<u8>(cache.default_set()).build().unwrap();
        assert_eq!((objects.name(), objects.budget().limit()), ("café au lait", 3072));

        let bare = open("properties", "", &database).unwrap();
        let objects = bare.objects::<u8>(bare.default_set()).build().unwrap();
        assert_eq!((objects.name(), objects.budget().limit()), ("default", 0));
    }
}

#[test]
fn jdbc_options_take_effect_and_tls_is_never_dropped() {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        let url = match backend {
            Backend::Sqlite => format!("sqlite:{}", database.url()),
            _ => database.url().replace("postgres://", "postgresql://"),
        };
        let open = |options: &str| {
            Daytank::from_config(file("toml", format!("database.url = 'jdbc:{url}?{options}'")).1)
        };
        let put = |options| open(options)?.objects::<u8>("s").max_memory(0).build()?.put("k", &1);
        assert_error(open("useCompression=true"), ErrorKind::Configuration, "`useCompression`");
        let needs_tls: &[&str] = match backend {
            Backend::Sqlite => {
                put("busy_timeout=3000").unwrap();
                assert!(put("open_mode=1").unwrap_err().to_string().contains("readonly"));
                &[]
            }
            Backend::Postgres => {
                database.execute("CREATE SCHEMA tenant");
                put("ssl=false&currentSchema=tenant&ApplicationName=a+b&connectTimeout=60")
                    .unwrap();
                assert_eq!(database.integer("SELECT count(*) FROM tenant.__daytank_objects"), 1);
                &["ssl=true", "ssl", "sslmode=require"]
            }
            Backend::Mariadb | Backend::Mysql => {
                database.execute("CREATE USER opts@'127.0.0.1' IDENTIFIED BY 'a&b'; GRANT ALL ON *.* TO opts@'127.0.0.1'");
                put("sslMode=disabled&user=opts&password=a%26b").unwrap();
                assert_error(open("user=opts&password=no"), ErrorKind::Unavailable, "denied");
                let native = Daytank::open(format!("{url}?sslMode=verify-full"));
                assert_error(native, ErrorKind::Configuration, "`sslMode`");
                match backend {
                    Backend::Mysql => {
                        &["sslMode=VERIFY_IDENTITY", "sslMode=REQUIRED", "requireSSL=true"]
                    }
                    _ => &[
                        "sslMode=verify-full",
                        "sslMode=verify-ca",
                        "sslMode=trust",
                        "useSSL=true",
                    ],
                }
            }
        };
        for options in needs_tls {
            assert_error(open(options), ErrorKind::Unavailable, "SSL");
        }
    }
}

#[test]
fn choices_are_read_in_any_case_and_idle_sections_are_warned_of() {
    let content = "printer = 'JSON'\nbudgets.Big.max_entries = 7\nbudgets.idle.max_entries = 1\n\
        stores.spare.path = 'spare.db'\ntables.notes.loading = 'Keys-First'\n\
        sets.a = { budget = 'big', policy = 'LRU', store = 'Memory', codec = 'MsgPack' }";
    let config = Config::load(file("toml", content).1).unwrap();
    let [budget, store] = config.warnings() else { panic!("{:?}", config.warnings()) };
    assert!(budget.contains("line 3: `budgets.idle`") && store.contains("line 4: `stores.spare`"));
    let database = TestDatabase::new(Backend::Sqlite);
    let (cache, mut printed) = (open("toml", content, &database).unwrap(), Vec::new());
    assert_eq!(cache.objects::<u8>("a").build().unwrap().budget().limit(), 7);
    cache.print_stats(&mut printed).unwrap();
    assert!(printed.starts_with(b"{"));
}

#[test]
fn a_budget_in_a_file_follows_the_available_memory_within_its_bounds() {
    let content = "budgets.free = { available_memory = '50 %' }\n\
        budgets.low = { available_memory = '50%', max_memory = '1 KiB' }\n\
        budgets.high = { available_memory = '0.5%', min_memory = '1 PiB' }";
    let config = Config::load(file("toml", content).1).unwrap();
    let [free, low, high] =
        ["free", "low", "high"].map(|name| config.budget(name).unwrap().limit());
    assert_eq!((low, high), (1 << 10, 1 << 50));
    assert!(low < free && free < high, "{free}");
}

#[test]
fn files_from_windows_editors_read_the_same() {
    let database = TestDatabase::new(Backend::Sqlite);
    let samples = [
        ("toml", "# é\ndefault_set = 'é🛢'\n[sets.'é🛢']\nmax_memory = '3 KiB'\n"),
        ("properties", "cacheSetName=é\\\n  🛢\n# é\nmaxMemorySize=3\n"),
    ];
    for (extension, text) in samples {
        let windows = text.replace('\n', "\r\n");
        for text in [format!("\u{feff}{windows}"), windows] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                let cache = open(extension, bytes, &database).unwrap();
                assert_eq!(cache.default_set(), "é🛢");
                assert_eq!(cache.objects::<u8>("é🛢").build().unwrap().budget().limit(), 3072);
            }
        }
    }
}

#[test]
fn a_wrong_setting_is_an_error_with_its_name_and_line_and_no_secret() {
    let database = TestDatabase::new(Backend::Sqlite);
    let check = |extension, content: &[u8], expected: &str| {
        let error = open(extension, [b"# caf\xe9\n", content].concat(), &database).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Configuration);
        let message = error.chain();
        assert!(message.contains(&format!("daytank.{extension}, {expected}")), "{message}");
        assert!(!message.contains("hunter2"), "{message}");
    };
    for (content, expected) in [
        ("[databse]", "line 2: `databse` is not a setting"),
        ("[database]\npasword = 'hunter2'", "line 3: `database.pasword` is not a setting"),
        ("[database]\npassword = hunter2", "line 3: `password` is not valid TOML"),
        ("[database]\nurl = 'oracle://me:hunter2@localhost/x'", "line 3: `database.url` must name"),
        ("[database]\npool_size = 0", "line 3: `database.pool_size` must be a whole number"),
        ("[sets.a]\n\nmax_memory = -1", "line 4: `sets.a.max_memory` must be a number of bytes"),
        ("[sets.a]\nmax_memory = 1\nmax_entries = 1", "line 4: `sets.a.max_entries` is a second"),
        ("[sets.a]\ntime_to_live = 30", "line 3: `sets.a.time_to_live` must be a time"),
        (
            "[sets.a]\npolicy = 'fifo'",
            r#"line 3: `sets.a.policy` is "fifo", and must be one of: "a"#,
        ),
        ("[sets.a]\nstore = 'disk'", "line 3: `sets.a.store` is \"disk\""),
        ("[tables.a]\nbudget = 'big'", "line 3: `tables.a.budget` is \"big\""),
        ("[tables.a]\nwatch = 'yes'", "line 3: `tables.a.watch` must be true or false"),
        ("[tables.a]\nwatch = false\nmax_staleness = '1s'", "line 3: `tables.a.watch` is false"),
        ("[tables]\nloading = 'lazy'", "line 3: `tables.loading` must be a section"),
        ("[budgets.a]", "line 2: `budgets.a` needs max_memory"),
        (
            "[budgets.a]\navailable_memory = 0.5",
            "line 3: `budgets.a.available_memory` must be a per",
        ),
        ("[budgets.a]\navailable_memory = '100%'", "line 3: `budgets.a.available_memory` must be"),
        (
            "[budgets.a]\nmin_memory = 1\nmax_memory = 2",
            "line 2: `budgets.a` has min_memory, which",
        ),
        (
            "[budgets.a]\navailable_memory = '5%'\nmax_entries = 2",
            "line 2: `budgets.a` cannot have",
        ),
        (
            "[budgets.a]\navailable_memory = '5%'\nmin_memory = 2\nmax_memory = 1",
            "line 2: `budgets.a` cannot be used: min_memory must not be above",
        ),
        ("printer = 'xml'", "line 2: `printer` is \"xml\""),
    ] {
        check("toml", content.as_bytes(), expected);
    }
    for (content, expected) in [
        (&b"maxMemorysize=3"[..], "line 2: `maxMemorysize` is not a setting"),
        (b"maxMemorySize=3 KB", "line 2: `maxMemorySize` must be a whole number"),
        (b"user=a\nuser=b", "line 3: `user` is already set on line 2"),
        (b"url=C:\\data\\app.db", "line 2: `url` has a backslash"),
        (b"url=C:\\temp\\new.db", "line 2: `url` holds a control character"),
        (b"url=jdbc:derby:cache;password=hunter2", "line 2: `url` must name"),
        (b"password=hunter2\xe9", "line 2: `password` is not valid UTF-8"),
    ] {
        check("properties", content, expected);
    }
}

#[test]
fn the_environment_overrides_the_file() {
    // Setting a variable in a process with threads is unsound, so this test runs itself again.
    if let Some(path) = std::env::var_os("DAYTANK_TEST_CONFIG") {
        let cache = Daytank::from_config(path).unwrap();
        return cache.objects::<u8>("set").build().unwrap().put("k", &1).unwrap();
    }
    for backend in backends() {
        let database = TestDatabase::new(backend);
        let (_folder, path) =
            file("toml", "database = { url = 'no/such/folder.db', user = 'nobody' }");
        if backend == Backend::Postgres {
            database.execute("CREATE ROLE \"app & co\" LOGIN SUPERUSER");
        }
        if backend.is_mysql_like() {
            database.execute(
                "CREATE USER 'app & co'@'127.0.0.1'; GRANT ALL ON *.* TO 'app & co'@'127.0.0.1'",
            );
        }
        let output = Command::new(std::env::current_exe().unwrap())
            .args([std::thread::current().name().unwrap(), "--exact"])
            .env("DAYTANK_TEST_CONFIG", path)
            .envs([("DAYTANK_URL", database.url()), ("DAYTANK_USER", "app & co")])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
        assert_eq!(database.integer("SELECT count(*) FROM __daytank_objects"), 1);
        if backend == Backend::Postgres {
            let owner = "SELECT tableowner FROM pg_tables WHERE tablename = '__daytank_objects'";
            assert_eq!(database.text(owner), "app & co");
        }
    }
}
