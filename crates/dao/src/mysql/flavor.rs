//! Telling MySQL from MariaDB, and both from servers that cannot work.

use daytank_model::{Error, ErrorKind, Result};

use super::{Conn, Family};
use crate::sql::Sql;

/// Is 1 on MariaDB, and 0 on MySQL.
pub(super) const IS_MARIADB: &str = "/*M! 1 + */ 0";

/// SQL that is the first text to MariaDB and the second to MySQL, which saves asking the server.
/// Each skips the other's comment, so neither text may hold a semicolon or anything of a user's.
pub(super) fn either(mariadb: &str, mysql: &str) -> String {
    format!("/*M! {mariadb} */ /*!80000 {mysql} */")
}

pub(super) fn is_mariadb<DB: Family>(conn: &mut Conn<DB>) -> Result<bool> {
    Ok(Sql::<DB>::new(format!("SELECT {IS_MARIADB} LIMIT 1")).first(conn)? == Some((1_i64,)))
}

/// Refuses a server that lacks something which Daytank relies on.
pub(super) fn check_server<DB: Family>(conn: &mut Conn<DB>) -> Result<()> {
    let sql = Sql::<DB>::new(format!("SELECT version(), {IS_MARIADB} LIMIT 1")).unprepared();
    let (version, is_mariadb): (String, i64) = sql.first(conn)?.unwrap_or_default();
    check_version(&version, is_mariadb == 1)?;
    let sql = Sql::<DB>::new("SHOW GLOBAL VARIABLES LIKE 'wsrep_on'").unprepared();
    if sql.first::<(String, String)>(conn)?.is_some_and(|(_, value)| value == "ON") {
        return Err(Error::new(
            ErrorKind::Configuration,
            "the server is a Galera node, which refuses the XA transactions that Daytank writes in, \
             and numbers the change log in its own way",
        ));
    }
    Ok(())
}

/// MariaDB 10.6 brought `SKIP LOCKED`, and MySQL 8.0.23 invisible columns.
fn check_version(version: &str, is_mariadb: bool) -> Result<()> {
    let (name, least) = if is_mariadb { ("MariaDB", "10.6") } else { ("MySQL", "8.0.23") };
    let numbers = |text: &str| -> Vec<u32> {
        text.split(|c: char| !c.is_ascii_digit()).map_while(|part| part.parse().ok()).collect()
    };
    if numbers(version) < numbers(least) {
        let message = format!("the server is {name} {version}, and Daytank needs {least} or later");
        return Err(Error::new(ErrorKind::Configuration, message));
    }
    Ok(())
}

#[test]
fn versions_are_compared_by_their_numbers() {
    let mysql = ["5.7.44-log", "8.0.9", "8.0.11-TiDB-v8.5.0", "8.0.23", "8.4.2", "9.5.0"];
    let accepted = mysql.map(|version| check_version(version, false).is_ok());
    assert_eq!(accepted, [false, false, false, true, true, true]);
    let mariadb = ["10.5.29-MariaDB", "10.6.0-MariaDB", "10.11.19-MariaDB-0+deb12u1", "11.0.1"];
    let accepted = mariadb.map(|version| check_version(version, true).is_ok());
    assert_eq!(accepted, [false, true, true, true]);
}
