//! A table in memory whose statements can be paused and failed, for tests of races.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::{Arc, Mutex};

use daytank_model::{
    Result, Row, RowSource, RowWrite, RowWriter, Selection, SourceTransaction, WriteOutcome,
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Item {
    pub(crate) id: u32,
    pub(crate) group: u32,
    pub(crate) value: u32,
}

/// What has just happened in the database. The cache has not heard of it yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Event {
    Keys,
    Index,
    /// The range after this key was read.
    Range(u32),
    Commit,
}

type Hook = Box<dyn Fn(Event) -> Result<()> + Send + Sync>;

/// Its transactions are atomic, and not isolated from each other: the last commit wins.
#[derive(Clone)]
pub(crate) struct MockTable {
    rows: Arc<Mutex<BTreeMap<u32, Item>>>,
    hook: Arc<Hook>,
}

struct MockTransaction(MockTable, BTreeMap<u32, Option<Item>>);

impl daytank_model::HeapSize for Item {
    fn heap_size(&self) -> usize {
        0
    }
}

impl Row for Item {
    type Key = u32;
    type IndexValue = u32;
    const INDEX_NAMES: &'static [&'static str] = &["group"];

    fn key(&self) -> u32 {
        self.id
    }

    fn index_values(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.group)
    }
}

pub(crate) const BY_GROUP: daytank_model::Index<Item, (u32,)> =
    daytank_model::Index::new("group", |(group,)| group);

pub(crate) fn item(id: u32, group: u32, value: u32) -> Item {
    Item { id, group, value }
}

impl MockTable {
    /// The rows `1..=rows`, all in group 0 with the value 0.
    pub(crate) fn new(
        rows: u32,
        hook: impl Fn(Event) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let rows = (1..=rows).map(|id| (id, item(id, 0, 0))).collect();
        Self { rows: Arc::new(Mutex::new(rows)), hook: Arc::new(Box::new(hook)) }
    }

    pub(crate) fn truth(&self) -> Vec<Item> {
        self.rows.lock().unwrap().values().cloned().collect()
    }
}

fn select<'a>(
    rows: impl Iterator<Item = &'a Item>,
    selection: Selection<'_, Item>,
) -> Vec<Arc<Item>> {
    let keys = BTreeSet::from_iter(if let Selection::Keys(keys) = selection { keys } else { &[] });
    let wanted = |row: &&Item| match selection {
        Selection::Keys(_) => keys.contains(&row.id),
        Selection::Index(&group) => row.group == group,
        Selection::Range(range) => {
            range.after < Some(row.id) && range.through.is_none_or(|end| row.id <= end)
        }
    };
    rows.filter(wanted).cloned().map(Arc::new).collect()
}

impl RowSource<Item> for MockTable {
    fn name(&self) -> &str {
        "items"
    }

    fn rows(&self, selection: Selection<'_, Item>) -> Result<Vec<Arc<Item>>> {
        let rows = select(self.truth().iter(), selection);
        let event = match selection {
            Selection::Keys(_) => Event::Keys,
            Selection::Index(_) => Event::Index,
            Selection::Range(range) => Event::Range(range.after.unwrap_or(0)),
        };
        (self.hook)(event).map(|()| rows)
    }

    fn split(&self, after: Option<&u32>, rows: usize) -> Result<Option<u32>> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        Ok(self
            .rows
            .lock()
            .unwrap()
            .range((start, Bound::Unbounded))
            .nth(rows - 1)
            .map(|(&id, _)| id))
    }
}

impl RowWriter<Item> for MockTable {
    fn begin(&self) -> Result<Box<dyn SourceTransaction>> {
        Ok(Box::new(MockTransaction(self.clone(), BTreeMap::new())))
    }

    fn read(
        &self,
        open: &mut dyn SourceTransaction,
        selection: Selection<'_, Item>,
        _lock: bool,
    ) -> Result<Vec<Arc<Item>>> {
        let mut seen: BTreeMap<_, _> =
            self.truth().into_iter().map(|row| (row.id, Some(row))).collect();
        seen.extend(written(open).clone());
        Ok(select(seen.values().flatten(), selection))
    }

    fn write(
        &self,
        open: &mut dyn SourceTransaction,
        write: RowWrite<'_, Item>,
    ) -> Result<WriteOutcome<Item>> {
        let (id, row) = match write {
            RowWrite::Insert(row) | RowWrite::Save(row) | RowWrite::Upsert(row) => {
                (row.id, Some(row.clone()))
            }
            RowWrite::Remove(&id) | RowWrite::RemoveUnchanged(&Item { id, .. }) => (id, None),
        };
        written(open).insert(id, row.clone());
        Ok(row.map_or(WriteOutcome::Removed, |row| WriteOutcome::Stored(Arc::new(row))))
    }
}

fn written(open: &mut dyn SourceTransaction) -> &mut BTreeMap<u32, Option<Item>> {
    &mut (open as &mut dyn Any).downcast_mut::<MockTransaction>().unwrap().1
}

impl SourceTransaction for MockTransaction {
    fn commit(self: Box<Self>) -> Result<()> {
        let Self(table, written) = *self;
        let mut rows = table.rows.lock().unwrap();
        for (id, row) in written {
            rows.remove(&id);
            rows.extend(row.map(|row| (id, row)));
        }
        drop(rows);
        (table.hook)(Event::Commit)
    }

    fn savepoint(&mut self) -> Result<()> {
        Ok(())
    }

    fn release(&mut self, _keep: bool) -> Result<()> {
        Ok(())
    }
}
