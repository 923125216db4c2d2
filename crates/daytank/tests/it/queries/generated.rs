//! Seeded queries and writes over three small tables.

use daytank_testkit::Backend;
use fastrand::Rng;

/// `r` has no key. In each, `c` ignores case and accents where it can, and `u` is not logged.
pub(super) const TABLES: [&str; 3] = ["p", "q", "r"];

const TEXTS: [&str; 7] = ["", "a", "A", "a ", "e", "é", "1"];

#[derive(Clone, Debug)]
pub(super) enum Bind {
    Integer(Option<i64>),
    Text(Option<&'static str>),
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Integers(Vec<i64>),
}

/// A query whose one column is `line`.
#[derive(Debug)]
pub(super) struct Query {
    pub(super) sql: String,
    pub(super) binds: Vec<Bind>,
}

pub(super) struct Generator {
    rng: Rng,
    backend: Backend,
    binds: Vec<Bind>,
    aliases: usize,
}

pub(super) fn schema(backend: Backend) -> String {
    let (mut script, collation) = match backend {
        Backend::Sqlite => (String::new(), "NOCASE"),
        Backend::Postgres => (
            "DO $$ BEGIN CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false); \
             EXCEPTION WHEN feature_not_supported THEN CREATE COLLATION loose FROM \"C\"; END $$;".into(),
            "loose",
        ),
        Backend::Mariadb | Backend::Mysql => (String::new(), "utf8mb4_general_ci"),
    };
    for (table, key) in TABLES.into_iter().zip(["PRIMARY KEY", "PRIMARY KEY", "NOT NULL"]) {
        script += &format!(
            "CREATE TABLE {table} (id BIGINT {key}, x BIGINT, t VARCHAR(9), c VARCHAR(9) COLLATE {collation}, u BIGINT);"
        );
    }
    script
}

impl Generator {
    pub(super) fn new(seed: u64, backend: Backend) -> Self {
        Self { rng: Rng::with_seed(seed), backend, binds: Vec::new(), aliases: 0 }
    }

    pub(super) fn query(&mut self) -> Query {
        let mut sql = self.select();
        if self.rng.u8(..8) == 0 {
            let operator = self.pick(&["UNION", "UNION ALL", "EXCEPT"]);
            sql = format!("{sql} {operator} {}", self.select());
        }
        if self.rng.u8(..4) == 0 {
            sql += " ORDER BY 1 LIMIT 2";
        }
        // The values went in as marks, since the text is not made in its order.
        let (mut text, mut binds) = (String::new(), Vec::new());
        for (at, piece) in sql.split('\0').enumerate() {
            if at % 2 == 1 {
                binds.push(self.binds[piece.parse::<usize>().unwrap()].clone());
            }
            text += &match (at % 2, self.backend) {
                (0, _) => piece.to_owned(),
                (_, Backend::Postgres) => format!("${}", binds.len()),
                _ => "?".to_owned(),
            };
        }
        Query { sql: text, binds }
    }

    /// A statement that may clash with a key.
    pub(super) fn write(&mut self) -> String {
        let table = self.pick(&TABLES);
        let (column, other) =
            (self.pick(&["id", "x", "x", "t", "t", "c", "u"]), self.pick(&["x", "t"]));
        let rows = match self.rng.u8(..4) {
            0 => format!("{other} = {}", self.literal(other)),
            _ => format!("id = {}", self.literal("id")),
        };
        match (self.rng.u8(..10), self.backend) {
            (0, _) => format!("DELETE FROM {table} WHERE {rows}"),
            (1, Backend::Sqlite | Backend::Mariadb | Backend::Mysql) => {
                self.insert(table).replace("INSERT", "REPLACE")
            }
            (1..4, _) => self.insert(table),
            (4, Backend::Sqlite) => {
                format!("UPDATE OR REPLACE {table} SET id = {} WHERE {rows}", self.literal("id"))
            }
            _ => format!("UPDATE {table} SET {column} = {} WHERE {rows}", self.literal(column)),
        }
    }

    pub(super) fn insert(&mut self, table: &str) -> String {
        let row = ["id", "x", "t", "c", "u"].map(|column| self.literal(column));
        format!("INSERT INTO {table} VALUES ({})", row.join(", "))
    }

    fn select(&mut self) -> String {
        let (from, aliases) = self.from();
        let text = if self.backend.is_mysql_like() { "CHAR" } else { "TEXT" };
        let mut cells =
            Vec::from_iter(aliases.iter().map(|it| format!("{it}.id, ',', {it}.x, ',', {it}.u")));
        let mut end = String::new();
        match self.rng.u8(..8) {
            0 => cells = vec![format!("count(*), ',', sum({}.u)", aliases[0])],
            1 => {
                cells = vec![format!("{}.x, ',', count(*)", aliases[0])];
                end = format!(" GROUP BY {0}.x HAVING count(*) = 1 OR {0}.x = 2", aliases[0]);
            }
            2 => cells.push(format!("({})", self.subquery(&aliases, "count(*)", 1))),
            _ => {}
        }
        let condition = self.condition(&aliases, 2);
        let cells = cells.join(", ';', ");
        format!(
            "SELECT CAST(concat_ws('', {cells}) AS {text}) AS line FROM {from} WHERE {condition}{end}"
        )
    }

    fn from(&mut self) -> (String, Vec<String>) {
        let (mut from, first) = self.source();
        let mut aliases = vec![first];
        for _ in 0..self.pick(&[0, 0, 1, 1, 1, 2]) {
            let kinds = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
            let kind = self.pick(&kinds[..5 + usize::from(!self.backend.is_mysql_like())]);
            let (mut source, alias) = self.source();
            let left = aliases[self.rng.usize(..aliases.len())].clone();
            let mut on = self.equality(&left, &alias);
            aliases.push(alias.clone());
            if self.rng.u8(..6) == 0 {
                let (inner, other) = self.source();
                let kind = self.pick(&["JOIN", "LEFT JOIN"]);
                source = format!("({source} {kind} {inner} ON {})", self.equality(&alias, &other));
                aliases.push(other);
            }
            if self.rng.u8(..3) == 0 {
                on += &format!(" AND {}", self.condition(&aliases, 0));
            }
            from += &format!(" {kind} {source} ON {on}");
        }
        (from, aliases)
    }

    fn source(&mut self) -> (String, String) {
        self.aliases += 1;
        let (table, alias) = (self.pick(&TABLES), format!("s{}", self.aliases));
        if self.rng.u8(..10) > 0 {
            return (format!("{table} {alias}"), alias);
        }
        let (condition, end) =
            (self.condition(&[table.to_owned()], 0), self.pick(&["", " ORDER BY 1, 2, 5"]));
        (
            format!(
                "(SELECT id, u AS x, t, c, x AS u FROM {table} WHERE {condition}{end}) {alias}"
            ),
            alias,
        )
    }

    fn equality(&mut self, left: &str, right: &str) -> String {
        let pairs = [
            ("id", "id"),
            ("x", "x"),
            ("x", "id"),
            ("id", "x"),
            ("u", "x"),
            ("t", "t"),
            ("c", "c"),
        ];
        let (one, other) = self.pick(&pairs);
        format!("{left}.{one} = {right}.{other}")
    }

    fn subquery(&mut self, outer: &[String], selected: &str, depth: u8) -> String {
        let (source, alias) = self.source();
        let mut condition = self.condition(std::slice::from_ref(&alias), depth);
        if self.rng.bool() {
            condition = format!("({condition}) AND {}", self.equality(&outer[0], &alias));
        }
        format!("SELECT {} FROM {source} WHERE {condition}", selected.replace("IT", &alias))
    }

    fn condition(&mut self, aliases: &[String], depth: u8) -> String {
        let alias = &aliases[self.rng.usize(..aliases.len())];
        let name = self.pick(&["id", "x", "x", "x", "t", "t", "c", "u"]);
        let column = format!("{alias}.{name}");
        let is_mysql_like = self.backend.is_mysql_like();
        match self.rng.u8(if depth == 0 { 9 } else { 0 }..24) {
            kind @ 0..6 => {
                let [left, right] = [(); 2].map(|()| self.condition(aliases, depth - 1));
                let both = format!("{left} {} {right}", if kind < 4 { "AND" } else { "OR" });
                if self.rng.bool() { format!("({both})") } else { both }
            }
            6 => format!("NOT ({})", self.condition(aliases, depth - 1)),
            7 => format!(
                "{}EXISTS ({})",
                self.pick(&["", "NOT "]),
                self.subquery(aliases, "1", depth - 1)
            ),
            8 => format!(
                "{alias}.x {}IN ({})",
                self.pick(&["", "NOT "]),
                self.subquery(aliases, "IT.x", depth - 1)
            ),
            9 | 10 => format!("{column} IS {}NULL", self.pick(&["", "", "", "NOT "])),
            11 | 12 => format!(
                "{column} {}IN ({}, {})",
                self.pick(&["", "", "", "NOT "]),
                self.value(name),
                self.value(name)
            ),
            13 => format!("{column} {} {}", self.pick(&["<>", "<"]), self.value(name)),
            14 => {
                let operator = if is_mysql_like { "<=>" } else { "IS NOT DISTINCT FROM" };
                format!("({column} {operator} {})", self.value(name))
            }
            15 => {
                format!("CAST({alias}.x AS {}) = '1'", if is_mysql_like { "CHAR" } else { "TEXT" })
            }
            16 if self.backend == Backend::Postgres => {
                let list = Bind::Integers(vec![self.rng.i64(0..5), self.rng.i64(0..5)]);
                format!("{alias}.x = ANY({})", self.bind(list))
            }
            16 => format!("{alias}.{}", self.pick(&["t = 1", "x = '1'", "x = '01'", "x = 1.0"])),
            17 => format!("{} = {column}", self.value(name)),
            _ => format!("{column} = {}", self.value(name)),
        }
    }

    fn value(&mut self, column: &str) -> String {
        let is_given = self.rng.u8(..12) > 0;
        let bind = match column {
            _ if self.rng.u8(..4) == 0 => return self.literal(column),
            "t" | "c" => Bind::Text(is_given.then(|| self.pick(&TEXTS))),
            _ => Bind::Integer(is_given.then(|| self.rng.i64(0..5))),
        };
        self.bind(bind)
    }

    fn bind(&mut self, bind: Bind) -> String {
        self.binds.push(bind);
        format!("\0{}\0", self.binds.len() - 1)
    }

    fn literal(&mut self, column: &str) -> String {
        match column {
            "id" => self.rng.u8(..8).to_string(),
            _ if self.rng.u8(..6) == 0 => "NULL".to_owned(),
            "t" | "c" => format!("'{}'", self.pick(&TEXTS)),
            _ => self.rng.u8(..5).to_string(),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }
}
