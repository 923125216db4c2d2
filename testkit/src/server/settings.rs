//! Each server's options.

use std::path::Path;

use crate::{Backend, Durability};

/// conda-forge's MySQL is built with another character set than the one that MySQL documents.
const MYSQL: &str = "--character-set-server=utf8mb4 --collation-server=utf8mb4_0900_ai_ci \
    --loose-innodb-redo-log-capacity=32M --auto-generate-certs=0";

pub(super) fn for_creating(backend: Backend, folder: &Path) -> String {
    match backend {
        Backend::Mariadb => "--auth-root-authentication-method=normal --skip-test-db \
             --debug-no-sync --innodb-log-file-size=32M"
            .to_owned(),
        Backend::Mysql => {
            // The user that MySQL starts with can connect only through its socket.
            let script = folder.join("first.sql");
            let user = "CREATE USER root@'127.0.0.1';\n\
                GRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;\n";
            std::fs::write(&script, user).expect("a writable folder");
            format!(
                "--initialize-insecure --init-file={} --innodb-flush-method=nosync \
                 --innodb-doublewrite=0 {MYSQL}",
                script.display()
            )
        }
        Backend::Sqlite | Backend::Postgres => String::new(),
    }
}

pub(super) fn for_running(backend: Backend, durability: Durability) -> String {
    const BOTH: &str = "--bind-address=127.0.0.1 --max-connections=300 --key-buffer-size=1M \
        --innodb-buffer-pool-load-at-startup=0 --max-allowed-packet=32M";
    const HASTY: &str = "--innodb-flush-log-at-trx-commit=2 --innodb-doublewrite=0 \
        --innodb-flush-method=nosync --innodb-stats-persistent=0";
    let (usual, hasty) = match backend {
        Backend::Sqlite | Backend::Postgres => (
            "-c listen_addresses=127.0.0.1 -c unix_socket_directories= -c max_connections=300"
                .to_owned(),
            "-c fsync=off -c full_page_writes=off -c wal_level=logical \
             -c wal_retrieve_retry_interval=50ms -c max_prepared_transactions=2"
                .to_owned(),
        ),
        Backend::Mariadb => (
            format!(
                "{BOTH} --aria-pagecache-buffer-size=16M --innodb-log-file-size=32M --skip-ssl"
            ),
            format!("{HASTY} --debug-no-sync --innodb-file-per-table=0"),
        ),
        Backend::Mysql => (
            format!("{BOTH} {MYSQL} --mysqlx=0 --tls-version= --log-bin-trust-function-creators"),
            // Its log's threads spin while they wait, which on few cores starves the tests.
            format!(
                "{HASTY} --sync-binlog=0 --performance-schema=0 --innodb-log-spin-cpu-pct-hwm=0 \
                 --loose-innodb-log-writer-threads=0"
            ),
        ),
    };
    if durability == Durability::Off { format!("{usual} {hasty}") } else { usual }
}
