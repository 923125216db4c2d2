//! Inside Diesel's test transaction.

use daytank::{Daytank, ErrorKind, Loading};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool, TestCustomizer};

use crate::accounts::{Position, each_bank, ids, position, positions};

#[test]
fn reads_and_writes_work_and_roll_back() {
    each_bank(3, |bank| {
        with_connection!(bank.db.backend(), C, {
            let before = bank.truth();
            for loading in [Loading::Full, Loading::Background] {
                let pool =
                    Pool::builder().max_size(1).connection_customizer(Box::new(TestCustomizer));
                let pool = pool.build(ConnectionManager::<C>::new(bank.db.url())).unwrap();
                let cache = Daytank::from_pool(pool.clone()).unwrap();
                cache.install_triggers::<Position>().unwrap();
                let table = cache.table::<Position>().loading(loading).snapshots().build().unwrap();
                let queries = cache.queries::<C>().watch().build().unwrap();
                let count = || queries.load::<i64>(positions::table.count()).unwrap()[0];
                let objects = cache.objects::<u8>("set").build().unwrap();
                assert_eq!((count(), objects.get("key").unwrap()), (3, None));
                objects.put("key", &1).unwrap();
                objects.flush().unwrap();

                table.insert(&position(4, "z", 0)).unwrap();
                let clash = table.insert(&position(4, "z", 0)).unwrap_err();
                assert_eq!(clash.kind(), ErrorKind::Constraint);
                table.update(&4, |row| row.amount = 5).unwrap();
                assert!(table.remove(&1).unwrap());
                let undone = cache.transaction(|tx| {
                    tx.table(&table).remove(&2)?;
                    tx.table(&table).insert(&position(3, "z", 0))
                });
                assert!(undone.is_err());
                assert_eq!(ids(&table.get_all().unwrap()), [2, 3, 4]);
                let viewed = table.clone();
                let size = cache
                    .derived(move |view, (): &()| Ok(view.table(&viewed)?.len()))
                    .build()
                    .unwrap();
                assert_eq!(*size.get(&()).unwrap(), 3);
                diesel::delete(positions::table.find(3)).execute(&mut pool.get().unwrap()).unwrap();
                assert_eq!(*size.get(&()).unwrap(), 2);
                cache.sync().unwrap();
                assert_eq!((count(), table.get(&3).unwrap()), (2, None));
                assert_eq!(table.get(&4).unwrap().unwrap().amount, 5);
            }
            assert_eq!(bank.truth(), before);
        })
    });
}
