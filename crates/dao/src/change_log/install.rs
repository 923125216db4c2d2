//! Setting the log up.

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{ChangeFeed, Error, ErrorKind, FeedStatus, Result, Subscription};

use super::dialect::{Condition, LOG, LogDialect, Plan, TriggerDialect};
use super::feed::{ChangeLog, has_log};
use super::topic::Topic;
use crate::catalog::TableFacts;
use crate::connection::{Link, change_schema};
use crate::errors::schema_error;
use crate::sql::Sql;

/// Makes a table's triggers right. If they are, this only reads. A test transaction needs none.
pub(crate) fn install<DB: TriggerDialect>(
    link: &Arc<Link<DB>>,
    log: &ChangeLog<DB>,
    plan: &Plan,
) -> Result<()> {
    if link.is_test() {
        return Ok(());
    }
    let inspect = || {
        let plan = plan.clone();
        link.read(move |conn| Ok(condition::<DB>(conn, &plan)?.0))
    };
    let (table, found) = (&plan.topic.table, inspect()?);
    if found != Condition::Current {
        match repair(link, plan.clone()) {
            Err(error) if found == Condition::Outdated => {
                log::warn!(
                    "the triggers of {table} work, and cannot be upgraded: {}",
                    error.chain()
                );
            }
            Err(cause) => {
                let message = format!("cannot install the triggers of {table}");
                return Err(Error::with_cause(cause.kind(), message, cause));
            }
            Ok(()) => {}
        }
    }
    let status = log.poll(&[Subscription::new(plan.topic.to_string(), None)])?.pop();
    let is_faulty = found != Condition::Current && inspect()? == Condition::Faulty;
    match status {
        _ if is_faulty => Err(schema_error(format!(
            "the triggers of {table} were installed, and are not found as they were made: something \
             else changes them, or this user cannot see them"
        ))),
        Some(FeedStatus::Broken(problem)) => Err(problem),
        _ => Ok(()),
    }
}

fn repair<DB: TriggerDialect>(link: &Arc<Link<DB>>, plan: Plan) -> Result<()> {
    change_schema(link, move |conn| {
        // Another process that is installing may leave nothing to do.
        DB::in_turn(conn, |conn| match condition::<DB>(conn, &plan)? {
            (Condition::Current, _) => Ok(()),
            (_, table) => {
                let script = DB::repair_sql(conn, &plan, &table)?;
                DB::run_ddl(conn, &script)
            }
        })
    })
}

fn condition<DB: TriggerDialect>(
    conn: &mut DB::Connection,
    plan: &Plan,
) -> Result<(Condition, TableFacts)> {
    let table = TableFacts::read::<DB>(conn, &plan.topic.table)?;
    if table.unwatchable.is_some() {
        return Ok((Condition::Current, table));
    }
    Ok((DB::condition(conn, plan, &table)?, table))
}

/// The plan for a table that has no model. `name` is the table's own, or `schema.table`, or either
/// as an error message quotes it.
pub(crate) fn plan_on<DB: LogDialect>(link: &Link<DB>, name: &str) -> Result<Plan> {
    let mut readings = vec![DB::quote(name)];
    let in_schema = name.split_once('.');
    readings.extend(in_schema.map(|(schema, table)| [schema, table].map(DB::quote).join(".")));
    readings.extend(name.contains(['"', '`']).then(|| name.to_owned()));
    let missing = schema_error(format!("the table {} does not exist", DB::quote(name)));
    link.read(move |conn| {
        for written in &readings {
            if let Some(TableFacts { identity, .. }) = DB::describe(conn, written)? {
                let topic = Topic { table: identity, key: Vec::new() };
                return Ok(Plan { topic, written: written.clone(), values: Vec::new() });
            }
        }
        Err(missing.clone())
    })
}

/// [`plan_on`], with the values of these columns. The primary key is its key, as it would be a
/// model's, so that the two share their triggers.
pub(crate) fn plan_by<DB: LogDialect>(
    link: &Link<DB>,
    name: &str,
    columns: &[&str],
) -> Result<Plan> {
    const MOST_KEY_COLUMNS: usize = 6;
    let mut plan = plan_on(link, name)?;
    let identity = plan.topic.table.clone();
    let table = link.read(move |conn| TableFacts::read::<DB>(conn, &identity))?;
    for name in columns {
        let column = table.column::<DB>(name)?;
        if column.generated && !column.primary {
            return Err(schema_error(format!(
                "the column {name:?} of {} is generated, so its values cannot be logged",
                table.identity
            )));
        }
        plan.values.push(column.name.clone());
    }
    let primary = table.columns.iter().filter(|column| column.primary);
    let key = Vec::from_iter(primary.map(|column| column.name.clone()));
    if key.len() <= MOST_KEY_COLUMNS {
        plan.topic.key = key;
    }
    Ok(plan)
}

pub(crate) fn set_retention<DB: LogDialect>(link: &Link<DB>, retention: Duration) -> Result<()> {
    let millis = retention.as_millis().min(1 << 50) as i64;
    if millis == 0 {
        return Err(Error::new(ErrorKind::Configuration, "log retention must be at least 1 ms"));
    }
    if link.is_test() {
        return Ok(());
    }
    link.write(move |conn| {
        let update = Sql::<DB>::new(format!("UPDATE {LOG} SET retention_ms = ")).bind(millis);
        // On PostgreSQL, the first update after a crash only brings the row back.
        if has_log::<DB>(conn)? && (update.execute(conn)? > 0 || update.execute(conn)? > 0) {
            return Ok(());
        }
        Err(schema_error("there is no change log yet: install triggers first".into()))
    })
}
