//! Whether MySQL has applied another server's commits.
//!
//! Their log rows bear that server's ticks, so a reader may pass them over. MariaDB has one variable
//! that moves with each such commit. MySQL has one only where GTIDs are on, and sets it too late.

use daytank_model::Result;

use super::{Conn, Family};
use crate::sql::Sql;

pub(super) const BLIND_SPOT: &str = "the server is applying another's commits, whose order its log does not show: watch the primary";

/// Text that differs whenever such a commit may have come between two calls, or `None` while one can
/// come at any time. `run` names the server's run.
pub(super) fn progress<DB: Family>(conn: &mut Conn<DB>, run: i64) -> Result<Option<String>> {
    // An applier that starts after this and ends before the next call shows in these counts.
    let switches = Sql::<DB>::new(
        "SHOW GLOBAL STATUS WHERE variable_name IN ('Com_replica_start', 'Com_replica_stop', \
           'Com_group_replication_start', 'Com_group_replication_stop')",
    );
    let switches: Vec<(String, String)> = switches.load(conn)?;
    let sql = Sql::<DB>::new(
        "SELECT EXISTS (SELECT 1 FROM information_schema.processlist WHERE user = 'system user'), \
           IF(@@gtid_mode = 'ON', gtid_subtract(@@global.gtid_executed, \
             concat(@@server_uuid, ':1-9223372036854775805')), NULL)",
    );
    let (is_applying, foreign): (i64, Option<String>) = sql.first(conn)?.unwrap_or((1, None));
    // The counts start again with each run, and without GTIDs nothing tells of the runs between.
    let history = foreign.unwrap_or_else(|| run.to_string());
    Ok((is_applying == 0).then(|| format!("{switches:?} {history}")))
}
