//! Every kind of load keeps the rows that it has in flight within bounds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use daytank_manager::{Loading, Manager, ManagerSettings, TableBuilder, TableCache, TableParts};
use daytank_model::row_codec::{Pack, Packer, RowCodec};
use daytank_model::{HeapSize, Index, MemoryStore, Result, Row, RowSource, Selection};
use daytank_testkit::DEADLINE;

use crate::mock_log::MockLog;

const ROWS: u32 = 4000;
const ROW_BYTES: usize = 256 << 10;
const BUDGET: u64 = 8 << 20;
const LIMIT: usize = 64 << 20;

/// The bytes of rows that exist, and the most that there have been. One test at a time uses them.
static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

/// Counts as [`ROW_BYTES`] for as long as it exists. The first ten are a group apart.
#[derive(PartialEq)]
struct Scan(u32);

struct Scans(u32);

const BY_GROUP: Index<Scan, (bool,)> = Index::new("group", |(group,)| group);

impl Scan {
    fn new(id: u32) -> Self {
        PEAK.fetch_max(LIVE.fetch_add(ROW_BYTES, SeqCst) + ROW_BYTES, SeqCst);
        Self(id)
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        LIVE.fetch_sub(ROW_BYTES, SeqCst);
    }
}

impl HeapSize for Scan {
    fn heap_size(&self) -> usize {
        ROW_BYTES
    }
}

impl Row for Scan {
    type Key = u32;
    type IndexValue = bool;
    const INDEX_NAMES: &'static [&'static str] = &["group"];

    fn key(&self) -> u32 {
        self.0
    }

    fn index_values(&self) -> impl Iterator<Item = bool> {
        std::iter::once(self.0 >= 10)
    }

    /// The padding gives each row a chunk of a snapshot to itself, as its true size would.
    fn codec() -> Option<RowCodec<Self>> {
        fn packer<T: Pack>() -> Packer<T> {
            Packer { pack: T::pack, unpack: T::unpack }
        }
        let row = Packer::<Self> {
            pack: |row, out| Pack::<()>::pack(&row.0, out).map(|()| out.extend([0; 60 << 10])),
            unpack: |input| Pack::<()>::unpack(&mut std::mem::take(input)).map(Self::new),
        };
        Some(RowCodec::new("scans".into(), row, packer(), packer()))
    }
}

impl Scans {
    fn keys(&self, selection: Selection<'_, Scan>) -> Vec<u32> {
        let keys = (0..self.0).filter(|&id| match selection {
            Selection::Keys(_) => false,
            Selection::Index(&group) => (id >= 10) == group,
            Selection::Range(range) => {
                range.after < Some(id) && range.through.is_none_or(|end| id <= end)
            }
        });
        if let Selection::Keys(keys) = selection { keys.to_vec() } else { keys.collect() }
    }
}

impl RowSource<Scan> for Scans {
    fn name(&self) -> &str {
        "scans"
    }

    fn rows(&self, selection: Selection<'_, Scan>) -> Result<Vec<Arc<Scan>>> {
        let keys = self.keys(selection);
        // A driver holds the whole result until the last row is decoded.
        let _result = Vec::from_iter(keys.iter().map(|&id| Scan::new(id)));
        Ok(keys.into_iter().map(|id| Arc::new(Scan::new(id))).collect())
    }

    fn keys_by(&self, value: &bool) -> Result<Option<Vec<u32>>> {
        Ok(Some(self.keys(Selection::Index(value))))
    }

    fn split(&self, after: Option<&u32>, rows: usize) -> Result<Option<u32>> {
        Ok(Some(after.map_or(0, |after| after + 1) + rows as u32 - 1).filter(|&end| end < self.0))
    }
}

fn builder(rows: u32, loading: Loading) -> (TableBuilder<Scan>, Manager, Arc<MockLog>) {
    let (log, mut settings) = (Arc::new(MockLog::default()), ManagerSettings::default());
    (settings.threads, settings.feed) = (16, Some(log.clone() as _));
    let (manager, mut parts) =
        (Manager::new(settings).unwrap(), TableParts::new(Arc::new(Scans(rows))));
    parts.keys = Some(log.clone());
    (manager.table(|| Ok(parts)).loading(loading).max_staleness(1000 * DEADLINE), manager, log)
}

fn bounded(loading: Loading) -> TableBuilder<Scan> {
    builder(ROWS, loading).0.max_memory(BUDGET)
}

fn loaded(builder: TableBuilder<Scan>) -> TableCache<Scan> {
    let table = builder.build().unwrap();
    assert!(table.wait_loaded(DEADLINE).unwrap());
    assert!(table.stats().rows_held > 20);
    table
}

/// `load` gives the number of rows that the caller asked to have at once.
#[track_caller]
fn check(load: impl FnOnce() -> usize) {
    daytank_testkit::eventually(|| LIVE.load(SeqCst) == 0);
    PEAK.store(0, SeqCst);
    let (answer, peak) = (load() * ROW_BYTES, PEAK.load(SeqCst));
    assert!(
        peak > answer && peak - answer < LIMIT,
        "{} MiB beyond the answer",
        (peak - answer) >> 20
    );
}

#[test]
fn large_rows_come_a_few_at_a_time() {
    let (all, lazy) = (Vec::from_iter(0..ROWS), || bounded(Loading::Lazy).build().unwrap());
    let preloads = [
        bounded(Loading::Full),
        bounded(Loading::Background),
        bounded(Loading::Lazy).preload_first(0..ROWS),
        bounded(Loading::Lazy).preload_first_by(BY_GROUP, true),
        builder(ROWS, Loading::Full).0.max_entries(32),
    ];
    for preload in preloads {
        check(|| loaded(preload).validate().map(|()| 0).unwrap());
    }
    for table in [bounded(Loading::Lazy), bounded(Loading::Off)] {
        check(|| table.build().unwrap().get_many(&all).unwrap().iter().flatten().count());
    }
    check(|| lazy().get_by(BY_GROUP, true).unwrap().len());
    check(|| lazy().get_all().unwrap().len());
    for table in [bounded(Loading::Lazy), builder(ROWS, Loading::Off).0] {
        check(|| ROWS as usize - table.build().unwrap().iter().flatten().count());
    }
    check(|| loaded(bounded(Loading::Full)).verify().unwrap().differing().len());

    // Every row has changed, and the ten of one index value are wanted.
    check(|| {
        let (table, manager, log) = builder(ROWS, Loading::Lazy);
        let table = table.max_memory(BUDGET).build().unwrap();
        table.get_by(BY_GROUP, false).unwrap();
        log.record(0..ROWS);
        manager.sync().unwrap();
        assert_eq!(table.get_by(BY_GROUP, false).unwrap().len(), 10);
        assert!(table.stats().rows_loaded > ROWS.into());
        0
    });

    // A snapshot that a larger cache took is restored, and then replaced by this cache's own.
    let store = Arc::new(MemoryStore::new());
    let with_snapshots = || builder(400, Loading::Full).0.snapshot_store(store.clone());
    drop(loaded(with_snapshots()));
    for _ in 0..2 {
        check(|| {
            assert!(loaded(with_snapshots().max_memory(BUDGET)).stats().rows_restored > 20);
            0
        });
    }
}
