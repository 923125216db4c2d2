use daytank_benches::data::{PlainLoad, TABLES};
use daytank_testkit::{Backend, TestDatabase, backends};

fn gen_data(database: &TestDatabase, options: &str) -> Result<String, String> {
    let options = options.split(' ');
    crate::run(
        &["gen-data", "--url", database.url()].into_iter().chain(options).collect::<Vec<_>>(),
    )
}

#[test]
fn the_seed_alone_decides_the_rows() {
    let generate = |backend, seed| {
        let database = TestDatabase::new(backend);
        gen_data(&database, &format!("--rows 500 --accounts 7 --seed {seed}")).unwrap();
        PlainLoad::run(database.url()).unwrap()
    };
    let expected = generate(Backend::Sqlite, 1);
    assert_eq!((expected.by_id.len(), expected.by_account.len()), (500, 7));
    assert!(expected.by_account.values().all(|rows| (40..110).contains(&rows.len())));
    for backend in backends() {
        assert_eq!(generate(backend, 1).by_id, expected.by_id);
        assert_ne!(generate(backend, 2).by_id, expected.by_id);
    }
}

#[test]
fn the_tables_have_23_to_30_columns() {
    let database = TestDatabase::new(Backend::Sqlite);
    gen_data(&database, "--rows 0").unwrap();
    let count = |columns: &str| database.integer(&format!("SELECT count(*) FROM {columns}"));
    let widths = TABLES.iter().map(|table| count(&format!("pragma_table_info('{}')", table.name)));
    assert_eq!(widths.collect::<Vec<_>>(), [27, 30, 25, 23]);
    let of_type = |name| count(&format!("pragma_table_info('positions') WHERE type LIKE '{name}'"));
    assert_eq!(["TEXT", "DATE", "%INT%"].map(of_type), [8, 5, 14]);
}

#[test]
fn other_rows_survive_regeneration_and_removal() {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        gen_data(&database, "--rows 10").unwrap();
        database.execute("UPDATE trades SET origin = 'mine' WHERE id = 4");
        gen_data(&database, "--rows 3").unwrap();
        assert_eq!(database.integers("SELECT id FROM trades ORDER BY id"), [4, 5, 6, 7]);

        assert!(gen_data(&database, "--remove").unwrap().starts_with("Removed 12 "));
        assert_eq!(database.integers("SELECT id FROM trades"), [4]);
        assert_eq!(database.integer("SELECT count(*) FROM positions"), 0);
    }
}

#[test]
fn a_table_of_another_shape_is_named_and_nothing_changes() {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        database.execute("CREATE TABLE orders (id INTEGER); INSERT INTO orders VALUES (1)");
        assert!(gen_data(&database, "--rows 3").unwrap_err().contains("the table orders"));
        assert_eq!(database.integers("SELECT id FROM orders"), [1]);
        assert!(database.connect().try_execute("SELECT 1 FROM positions").is_err());
    }
}
