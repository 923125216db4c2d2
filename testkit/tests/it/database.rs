use daytank_testkit::{TestDatabase, backends};

#[test]
fn databases_are_separate_and_answer_plain_sql() {
    for backend in backends() {
        let (first, second) = (TestDatabase::new(backend), TestDatabase::new(backend));
        for database in [&first, &second] {
            database.execute("CREATE TABLE t (n INTEGER, s TEXT)");
        }
        first.execute("INSERT INTO t VALUES (1, 'é'); INSERT INTO t VALUES (2, NULL)");

        assert_eq!(first.backend(), backend);
        assert_eq!(first.integers("SELECT n FROM t ORDER BY n DESC"), [2, 1]);
        assert_eq!(first.text("SELECT s FROM t WHERE n = 1"), "é");
        assert_eq!(first.connect().values("SELECT s FROM t WHERE n = 2"), [None]);
        assert_eq!(second.integer("SELECT count(*) FROM t"), 0);
        assert!(second.connect().try_execute("DROP TABLE missing").is_err());
    }
}
