//! How far a reader has got: a `pg_snapshot`. The news are the rows that it could not see. A cursor on
//! ids would skip a transaction that took its id early and committed late.

use std::fmt;

use daytank_model::Cursor;

#[derive(Clone)]
pub(super) struct Position {
    pub(super) fingerprint: i64,
    /// The server's run, which a cursor of version 1 has in its fingerprint.
    pub(super) run: Option<i64>,
    /// `None` unless the log is one that a crash empties.
    pub(super) witness: Option<Witness>,
    /// Whether the log has the columns of version 2.
    pub(super) is_packed: bool,
    pub(super) deletes: i64,
    pub(super) snapshot: String,
    pub(super) watch: String,
}

/// The log's newest row. If it is still there after a restart, no commit has been taken back.
#[derive(Clone, Copy)]
pub(super) struct Witness {
    pub(super) xid: u64,
    /// When its transaction began, in microseconds. A restored server uses the same ids again.
    pub(super) stamp: i64,
}

impl Position {
    pub(super) fn parse(cursor: &Cursor) -> Option<Self> {
        let words: Vec<_> = cursor.as_str().split(' ').collect();
        let (fingerprint, run, witness, layout, deletes, snapshot, watch) = match words[..] {
            ["postgres1", print, deletes, snapshot, watch] => {
                (print, None, None, "1", deletes, snapshot, watch)
            }
            ["postgres2", print, run, witness, layout, deletes, snapshot, watch] => (
                print,
                Some(run.parse().ok()?),
                Witness::parse(witness),
                layout,
                deletes,
                snapshot,
                watch,
            ),
            _ => return None,
        };
        Some(Self {
            fingerprint: fingerprint.parse().ok()?,
            run,
            witness,
            is_packed: layout == "2",
            deletes: deletes.parse().ok()?,
            snapshot: snapshot.to_owned(),
            watch: watch.to_owned(),
        })
    }

    pub(super) fn cursor(&self) -> Cursor {
        let Self { fingerprint, deletes, snapshot, watch, .. } = self;
        let (run, layout) = (self.run.unwrap_or_default(), if self.is_packed { 2 } else { 1 });
        let witness = self.witness.map_or("-".to_owned(), |witness| witness.to_string());
        Cursor::new(format!(
            "postgres2 {fingerprint} {run} {witness} {layout} {deletes} {snapshot} {watch}"
        ))
    }

    /// The snapshot to go on from in this run of the server. In a later run, the ids above the
    /// witness may have been used anew, if the server's files were put back in between.
    pub(super) fn snapshot_in(&self, run: Option<i64>) -> Option<String> {
        if self.run.is_none() || self.run == run {
            return Some(self.snapshot.clone());
        }
        let oldest_open: u64 = self.snapshot.split(':').next()?.parse().ok()?;
        let first = oldest_open.min(self.witness?.xid.saturating_add(1));
        Some(format!("{first}:{first}:"))
    }
}

impl Witness {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (xid, stamp) = text.split_once('@')?;
        Some(Self { xid: xid.parse().ok()?, stamp: stamp.parse().ok()? })
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.xid, self.stamp)
    }
}
