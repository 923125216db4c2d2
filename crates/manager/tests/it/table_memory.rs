//! A table's real heap use follows its budget.

use std::sync::Arc;

use daytank_manager::{Loading, Manager, ManagerSettings, TableParts};
use daytank_model::{HeapSize, Index, Result, Row, RowSource, Selection};

const BUDGET: u64 = 1 << 20;

struct Note {
    id: u32,
    text: String,
}

/// Has a row for every key below a million, in groups of four.
struct Endless;

const BY_GROUP: Index<Note, (u32,)> = Index::new("group", |(group,)| group);

impl HeapSize for Note {
    fn heap_size(&self) -> usize {
        self.text.heap_size()
    }
}

impl Row for Note {
    type Key = u32;
    type IndexValue = u32;
    const INDEX_NAMES: &'static [&'static str] = &["group"];

    fn key(&self) -> u32 {
        self.id
    }

    fn index_values(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.id / 4)
    }
}

impl RowSource<Note> for Endless {
    fn name(&self) -> &str {
        "notes"
    }

    fn rows(&self, selection: Selection<'_, Note>) -> Result<Vec<Arc<Note>>> {
        let ids = match selection {
            Selection::Keys(keys) => keys.to_vec(),
            Selection::Index(group) => Vec::from_iter(4 * group..4 * group + 4),
            Selection::Range(_) => unreachable!("a lazy table scans only for get_all"),
        };
        let note = |id| Arc::new(Note { id, text: "x".repeat(id as usize % 200) });
        Ok(ids.into_iter().filter(|&id| id < 1_000_000).map(note).collect())
    }

    fn split(&self, _: Option<&u32>, _: usize) -> Result<Option<u32>> {
        Ok(None)
    }
}

#[test]
fn under_churn_of_rows_lists_and_absences_the_heap_levels_off_near_the_budget() {
    let manager = Manager::new(ManagerSettings::default()).unwrap();
    let table = manager.table(|| Ok(TableParts::new(Arc::new(Endless))));
    let table = table.loading(Loading::Lazy).max_memory(BUDGET).build().unwrap();
    let (mut random, mut heap) = (fastrand::Rng::with_seed(3), 0);
    for lap in 0..4 {
        let churn = || {
            for _ in 0..2500 {
                table.get(&random.u32(..2_000_000)).unwrap();
                table.get_by(BY_GROUP, random.u32(..500_000)).unwrap();
            }
        };
        heap += allocation_counter::measure(churn).bytes_current;
        let share = heap as f64 / BUDGET as f64;
        assert!((0.6..1.3).contains(&share), "{share} of the budget after lap {lap}");
    }
}
