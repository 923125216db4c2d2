//! Which of a table's changes its triggers log.
//!
//! A row trigger fires however its row is reached. A statement trigger fires only for a statement that
//! names its table, and never on a logical subscriber. So a table is covered by a row trigger that
//! always fires, or by one for replicas, with statement triggers on it and on each table above it.

use std::collections::BTreeMap;

use daytank_model::Result;
use diesel::pg::Pg;

use super::connection::Conn;
use super::fingerprint::FAMILY;
use super::function::{Function, declared};
use crate::change_log::{CHANGES, Logged, Topic};
use crate::sql::Sql;

/// The triggers that serve a topic best.
#[derive(Clone)]
pub(super) struct Coverage {
    pub(super) watch: String,
    /// The columns whose values they log, or `None` for version 1.
    pub(super) values: Option<Vec<String>>,
    /// The changes that they miss, and that installing would close.
    pub(super) gap: Option<String>,
    /// Whether an older trigger is still beside them, or they would fail a write to a foreign table.
    pub(super) needs_cleaning: bool,
}

/// A table, and the tables that it shares rows with.
pub(super) struct Family {
    root: i64,
    members: BTreeMap<i64, Member>,
    sets: Vec<TriggerSet>,
}

struct Member {
    name: String,
    kind: String,
    parents: Vec<i64>,
    /// Whether its rows are among the root's.
    in_tree: bool,
    has_row_security: bool,
}

/// The triggers that call one function.
struct TriggerSet {
    name: String,
    source: String,
    /// The table, `tgtype` and `tgenabled` of each.
    triggers: Vec<(i64, i64, String)>,
}

const ON_ROWS: i64 = 29;
const ON_STATEMENTS: [i64; 3] = [4, 8, 16];

impl Family {
    /// `home` is the log's schema.
    pub(super) fn read(conn: &mut Conn, table: &str, home: &str) -> Result<Self> {
        let with = || {
            let sql = Sql::<Pg>::new("WITH RECURSIVE w AS (SELECT to_regclass(").bind(table);
            sql.text(&format!(")::oid AS rel), {} ", FAMILY.replacen("w.rel", "rel FROM w", 1)))
        };
        let sql = with().text(
            "SELECT c.oid::int8, c.oid::regclass::text, \
               CASE WHEN c.relpersistence = 't' AND c.oid = w.rel THEN 't' ELSE c.relkind::text END, \
               array_to_string(ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid), ' '), \
               (c.oid IN (TABLE tree))::int::int8, row_security_active(c.oid)::int::int8, w.rel::int8 \
             FROM w, family JOIN pg_class c USING (oid)",
        );
        let (mut root, mut members) = (0, BTreeMap::new());
        type Row = (i64, String, String, String, i64, i64, i64);
        for (oid, name, kind, parents, in_tree, secured, rel) in
            sql.unprepared().load::<Row>(conn)?
        {
            let parents = parents.split(' ').flat_map(str::parse).collect();
            let (in_tree, has_row_security) = (in_tree == 1, secured == 1);
            members.insert(oid, Member { name, kind, parents, in_tree, has_row_security });
            root = rel;
        }
        let sql = with().text(
            "SELECT proname::text, CASE WHEN row_number() OVER (PARTITION BY p.oid) = 1 THEN prosrc END, \
               tgrelid::int8, tgtype::int8, tgenabled::text \
             FROM family JOIN pg_trigger ON tgrelid = family.oid JOIN pg_proc p ON p.oid = tgfoid \
             WHERE starts_with(tgname, '__daytank_v') AND tgqual IS NULL AND tgattr = '' AND prosecdef \
               AND (tgtype = 29 OR (tgtype & 20 > 0) = (tgnewtable IS NOT DISTINCT FROM 'new_rows') \
                 AND (tgtype & 24 > 0) = (tgoldtable IS NOT DISTINCT FROM 'old_rows')) \
               AND pronamespace = ",
        );
        let sql = sql.bind(home).text("::regnamespace ORDER BY 1, 2").unprepared();
        let mut sets: Vec<TriggerSet> = Vec::new();
        for (name, source, table, kind, mode) in sql.load::<(_, Option<String>, _, _, _)>(conn)? {
            sets.extend(source.map(|source| TriggerSet { name, source, triggers: Vec::new() }));
            sets.last_mut()
                .into_iter()
                .for_each(|set| set.triggers.push((table, kind, String::clone(&mode))));
        }
        Ok(Self { root, members, sets })
    }

    /// Whether the root is there, and is neither temporary nor a view or the like.
    pub(super) fn is_plain_table(&self) -> bool {
        self.members.get(&self.root).is_some_and(|root| matches!(&*root.kind, "r" | "p"))
    }

    /// Why answers can change unseen, however good the triggers are.
    pub(super) fn blind_spot(&self) -> Option<String> {
        let secured =
            self.members.values().find(|member| member.in_tree && member.has_row_security);
        secured.map(|member| format!("{} has row security", member.name)).or_else(|| {
            Some(format!(
                "{} is a foreign table (if it is new, writes through its parent need \
                 Daytank::install_triggers again)",
                self.foreign()?.name
            ))
        })
    }

    pub(super) fn coverage(&self, topic: &Topic, home: &str) -> Option<Coverage> {
        let found: Vec<_> =
            self.sets.iter().filter_map(|set| self.cover(set, topic, home)).collect();
        let has_old = !topic.key.is_empty() && found.iter().any(|each| each.values.is_none());
        let rank = |each: &Coverage| (each.gap.is_some(), each.values.is_none());
        let mut best = found.into_iter().min_by_key(rank)?;
        best.needs_cleaning |= has_old;
        Some(best)
    }

    /// What each set of triggers of version 2 logs, if it misses no change.
    pub(super) fn logged(&self, table: &str, home: &str) -> impl Iterator<Item = Logged> {
        let any = Topic { table: table.to_owned(), key: Vec::new() };
        self.sets.iter().filter(|_| self.blind_spot().is_none()).filter_map(move |set| {
            let (_, key, values) = declared(&set.source)?;
            let watch = self.cover(set, &any, home).filter(|it| it.gap.is_none())?.watch;
            Some(Logged { watch, key, values })
        })
    }

    /// Whether the table has a function that was installed for this very key, as one with no key must.
    pub(super) fn has_own(&self, topic: &Topic) -> bool {
        self.sets.iter().any(|set| match declared(&set.source) {
            Some((_, key, _)) => key == topic.key,
            None => set.name == topic.watch(),
        })
    }

    fn cover(&self, set: &TriggerSet, topic: &Topic, home: &str) -> Option<Coverage> {
        let (watch, values) = match declared(&set.source) {
            Some((watch, key, values)) => {
                let home = (home, &*home.replace('\'', "''"));
                let source = Function { home, watch, key: &key, values: &values }.source();
                let fits = source == set.source && (topic.key.is_empty() || topic.key == key);
                fits.then(|| (watch.to_owned(), Some(values)))?
            }
            None => {
                let insert = format!("INTO {home}.{CHANGES} (watch, key) VALUES ('{}',", set.name);
                let fits =
                    set.name.starts_with(&topic.trigger_prefix()) && set.source.contains(&insert);
                fits.then(|| (set.name.clone(), None))?
            }
        };
        let has = |table: i64, kind: i64, modes: &str| {
            set.triggers.iter().any(|it| it.0 == table && it.1 == kind && modes.contains(&*it.2))
        };
        let on_statements =
            |table| values.is_some() && ON_STATEMENTS.iter().all(|&kind| has(table, kind, "AO"));
        if !has(self.root, ON_ROWS, "AO") && !on_statements(self.root) {
            return None;
        }
        let misses = |(&oid, member): (&i64, &Member)| {
            let name = &member.name;
            if !has(oid, ON_ROWS, "AO") && !self.lineage(oid).into_iter().all(on_statements) {
                return Some(format!("some writes to {name} are not logged"));
            }
            (!has(oid, ON_ROWS, "AR"))
                .then(|| format!("replicated writes to {name} are not logged"))
        };
        let leaves = self.members.iter().filter(|(_, member)| member.in_tree && member.kind == "r");
        let gap =
            leaves.into_iter().find_map(misses).map(|gap| format!("{gap} ({})", topic.remedy()));
        let needs_cleaning = self.foreign().is_some() && on_statements(self.root);
        Some(Coverage { watch, values, gap, needs_cleaning })
    }

    fn foreign(&self) -> Option<&Member> {
        self.members.values().find(|member| member.in_tree && member.kind == "f")
    }

    /// A table, and each above it.
    fn lineage(&self, oid: i64) -> Vec<i64> {
        let parents = self.members.get(&oid).into_iter().flat_map(|member| &member.parents);
        parents.flat_map(|&parent| self.lineage(parent)).chain([oid]).collect()
    }
}
