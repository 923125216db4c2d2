use daytank_model::{Error, ErrorKind};

use super::{Fault, TestStore, get, put, tiers};

#[test]
fn when_the_store_fails_the_call_fails_and_nothing_held_is_lost() {
    for fault in [Fault::Refuse, Fault::Panic] {
        let store = TestStore::new();
        let cache = store.builder().max_entries(2).build().unwrap();
        put(&cache, "a", "a");
        cache.flush().unwrap();
        put(&cache, "b", "b");
        put(&cache, "c", "c");
        get(&cache, "a");

        store.fail(Some(fault));
        assert_eq!(get(&cache, "c").unwrap(), "c");
        assert!(cache.put("a", &"new".into()).is_err());
        assert!(cache.put("c", &"new".into()).is_err());
        assert!(cache.remove("a").is_err());
        assert!(cache.clear().is_err());
        assert!(cache.flush().is_err());
        assert!(cache.close().is_err());
        assert_eq!(cache.budget().used(), 2);
        assert!(cache.budget().set_limit(0).is_err());
        assert_eq!(tiers(&cache), ["ab", "c"]);

        store.fail(None);
        for key in ["a", "b", "c"] {
            assert_eq!(get(&cache, key).unwrap(), key);
        }
        cache.purge().unwrap();
        assert_eq!((cache.stats().items(), store.rows().objects), (3, 3));
    }
}

#[test]
fn a_backup_removed_by_a_failed_call_is_written_again() {
    let store = TestStore::new();
    let cache = store.builder().build().unwrap();
    put(&cache, "a", "old");
    cache.flush().unwrap();
    store.fail(Some(Fault::LoseReply));
    assert!(cache.put("a", &"new".into()).is_err());
    assert_eq!(store.rows().objects, 0);
    store.fail(None);
    cache.budget().set_limit(0).unwrap();
    assert_eq!(get(&cache, "a").unwrap(), "old");
}

#[test]
fn a_spill_whose_reply_was_lost_does_not_outlive_a_removal() {
    let store = TestStore::new();
    let cache = store.builder().build().unwrap();
    put(&cache, "a", "old");
    store.fail(Some(Fault::LoseReply));
    assert!(cache.flush().is_err());
    store.fail(None);
    cache.remove("a").unwrap();
    assert_eq!((get(&cache, "a"), store.rows().objects), (None, 0));
}

#[test]
fn a_computation_that_fails_is_not_cached_and_its_error_passes_through() {
    #[derive(Debug, PartialEq)]
    enum Own {
        Report,
        Cache(ErrorKind),
    }
    impl From<Error> for Own {
        fn from(error: Error) -> Self {
            Self::Cache(error.kind())
        }
    }
    let store = TestStore::new();
    let cache = store.builder().max_memory(0).build().unwrap();
    assert_eq!(cache.get_or_insert_with("a", || Err(Own::Report)), Err(Own::Report));
    store.fail(Some(Fault::Refuse));
    let unstored = cache.get_or_insert_with("a", || Ok("1".into()));
    assert_eq!(unstored, Err(Own::Cache(ErrorKind::Persistence)));
    store.fail(None);
    assert_eq!(cache.get_or_insert_with::<Own>("a", || Ok("2".into())), Ok("2".into()));
    assert_eq!(cache.get_or_insert_with("a", || Err(Own::Report)), Ok("2".into()));
}
