use daytank::extend::*;

#[derive(Default)]
struct LargestFirst;

impl EvictionPolicy for LargestFirst {
    fn insert(&mut self, _: EntryId, _: u64, _: u64) {}
    fn access(&mut self, _: EntryId) {}
    fn remove(&mut self, _: EntryId) {}
    fn evict(&mut self) -> Option<EntryId> {
        None
    }
}

struct Source;

impl RowSource<Loan> for Source {
    fn name(&self) -> &str {
        given()
    }
    fn rows(&self, _: Selection<'_, Loan>) -> daytank::Result<Vec<Arc<Loan>>> {
        given()
    }
    fn split(&self, _: Option<&i64>, _: usize) -> daytank::Result<Option<i64>> {
        given()
    }
}

let (my_store, my_printer, my_source): (MemoryStore, TextPrinter, Source) = given();
