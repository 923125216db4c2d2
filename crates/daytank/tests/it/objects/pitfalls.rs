use daytank::{Bincode, ErrorKind};
use daytank_testkit::{Backend, TestDatabase};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{builder_at, keys_in_store, on_each_database, on_each_store, texts};

#[test]
fn a_failed_spill_loses_nothing_and_uncovers_no_old_value() {
    on_each_database(|database, cache| {
        let objects = cache.objects::<String>("texts").max_entries(1).build().unwrap();
        let get = |key| objects.get(key).map(Option::unwrap);
        objects.put("a", &"old".into()).unwrap();
        objects.put("b", &"other".into()).unwrap();
        assert_eq!([get("b").unwrap(), get("a").unwrap()], ["other", "old"]);
        objects.put("a", &"new".into()).unwrap();

        let allow_inserts = refuse_inserts(database);
        assert_eq!(get("b").unwrap(), "other");
        assert!(objects.flush().is_err());
        assert_eq!(get("a").unwrap(), "new");
        assert_eq!(database.texts("SELECT object_key FROM __daytank_objects"), ["b"]);

        database.execute(allow_inserts);
        assert_eq!([get("b").unwrap(), get("a").unwrap()], ["other", "new"]);
    });
}

/// Returns the SQL that undoes it.
fn refuse_inserts(database: &TestDatabase) -> &'static str {
    let (refuse, allow) = match database.backend() {
        Backend::Sqlite => (
            "CREATE TRIGGER refuse BEFORE INSERT ON __daytank_objects
             BEGIN SELECT raise(ABORT, 'the disk is full'); END",
            "DROP TRIGGER refuse",
        ),
        Backend::Postgres => (
            "ALTER TABLE __daytank_objects ADD CONSTRAINT refuse CHECK (false) NOT VALID",
            "ALTER TABLE __daytank_objects DROP CONSTRAINT refuse",
        ),
        Backend::Mariadb | Backend::Mysql => (
            "CREATE TRIGGER refuse BEFORE INSERT ON __daytank_objects FOR EACH ROW SIGNAL SQLSTATE '45000'",
            "DROP TRIGGER refuse",
        ),
    };
    database.execute(refuse);
    allow
}

#[test]
fn similar_keys_stay_distinct_and_a_20_mb_value_intact() {
    on_each_store(|url| {
        let objects = builder_at::<String>(url, "texts").max_memory(0).build().unwrap();
        let large: String = (0..2_500_000).map(|number| format!("{number:08}")).collect();
        let pairs = [("a", "lower".into()), ("A", "upper".into()), ("a ", large)];
        pairs.iter().for_each(|(key, value)| objects.put(key, value).unwrap());
        assert_eq!(keys_in_store(&objects), ["A", "a", "a "]);
        assert!(pairs.iter().all(|(key, value)| objects.get(key).unwrap().as_ref() == Some(value)));
        assert_eq!(objects.put("a\0", &pairs[0].1).unwrap_err().kind(), ErrorKind::InvalidArgument);
    });
}

#[test]
fn an_object_of_half_the_budget_and_one_above_it_are_both_readable() {
    on_each_store(|url| {
        let objects = builder_at::<String>(url, "texts").max_memory(100_000).build().unwrap();
        let sizes = [("half", 50_000), ("above", 100_001)];
        sizes.iter().for_each(|&(key, size)| objects.put(key, &"x".repeat(size)).unwrap());
        for (key, size) in sizes.repeat(2) {
            assert_eq!(objects.get(key).unwrap().unwrap().len(), size);
            assert_eq!(keys_in_store(&objects), ["above"]);
        }
    });
}

/// Declares a struct that serde knows by one name, as versions of one type would be.
macro_rules! version {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(rename = "Range")]
        struct $name { $($fields)* }
    };
}

version!(Original { low: u32, high: u32 });
version!(Swapped { high: u32, low: u32 });
version!(Extended { low: u32, high: u32, note: Option<String> });
version!(Renamed { start: u32, end: u32 });
version!(Retyped { low: String, high: u32 });
version!(Signed { low: i32, high: i32 });

#[test]
fn a_changed_struct_gets_a_compatible_read_or_a_miss() {
    /// What each codec makes of the stored object.
    fn read<T: Serialize + DeserializeOwned + 'static>(url: &str) -> [Option<T>; 2] {
        [builder_at(url, "named"), builder_at(url, "packed").codec(Bincode)]
            .map(|builder| builder.build().unwrap().get("k").unwrap())
    }
    on_each_store(|url| {
        let (low, high) = (2, 4);
        for builder in [builder_at(url, "named"), builder_at(url, "packed").codec(Bincode)] {
            builder.build().unwrap().put("k", &Original { low, high }).unwrap();
        }
        assert_eq!(read(url), [Some(Swapped { high, low }), None]);
        assert_eq!(read(url), [Some(Extended { low, high, note: None }), None]);
        assert_eq!(read(url), [Some(Signed { low: 2, high: 4 }), None]);
        assert_eq!(read::<Renamed>(url), [None, None]);
        assert_eq!(read::<Retyped>(url), [None, None]);
        assert_eq!(read(url), [Some(Original { low, high }), Some(Original { low, high })]);
    });
}

#[test]
fn a_damaged_row_is_a_miss_and_is_computed_again() {
    on_each_database(|database, cache| {
        let objects = texts(cache, 0);
        for damage in
            ["value = substr(value, 1, 20)", "value = 'text', accesses = -1", "value = ''"]
        {
            objects.put("k", &"old".into()).unwrap();
            database.execute(&format!("UPDATE __daytank_objects SET {damage}"));
            assert_eq!(objects.get("k").unwrap(), None);
            let computed =
                objects.get_or_insert_with("k", || Ok::<_, daytank::Error>("new".into()));
            assert_eq!(computed.ok(), objects.get("k").unwrap());
        }
    });
}
