//! Races of the query cache.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use daytank_manager::{Loading, Manager, ManagerSettings, QueryResults, QuerySettings, TableParts};
use daytank_testkit::eventually;

use crate::mock_table::MockTable;

#[test]
fn callers_share_a_query_but_not_one_that_a_write_overtook() {
    for overtaken in [false, true] {
        let manager = Manager::new(ManagerSettings::default()).unwrap();
        let table = manager.table(|| Ok(TableParts::new(Arc::new(MockTable::new(1, |_| Ok(()))))));
        let table = table.loading(Loading::Lazy).build().unwrap();
        let results = QueryResults::new(&manager, QuerySettings::default()).unwrap();
        let (runs, meeting) = (AtomicU32::new(0), Barrier::new(2));
        let query = || {
            let run = runs.fetch_add(1, SeqCst);
            if run == 0 {
                meeting.wait();
                meeting.wait();
            }
            Ok((vec![run], vec!["items".to_owned()]))
        };
        let load = || results.get_or_load("q".to_owned(), query).unwrap()[0];
        std::thread::scope(|scope| {
            scope.spawn(load);
            meeting.wait();
            if overtaken {
                table.invalidate(&1);
            }
            let later = [(); 4].map(|()| scope.spawn(load));
            eventually(|| results.stats().misses == 5);
            meeting.wait();
            assert_eq!(later.map(|caller| caller.join().unwrap()), [u32::from(overtaken); 4]);
        });
        assert_eq!((load(), runs.load(SeqCst)), (u32::from(overtaken), 1 + u32::from(overtaken)));
    }
}
