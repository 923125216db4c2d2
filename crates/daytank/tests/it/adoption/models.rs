//! Models as applications write them.

use daytank::{Cached, Daytank, Embedded, Loading};
use daytank_testkit::{TestDatabase, backends};
use diesel::prelude::*;
use serde::{Deserialize, Serialize};

use crate::accounts::HOUR;

diesel::table! {
    shops (id) { street -> Text, city -> Text, floor -> Nullable<Integer>, id -> Integer, name -> Text }
}

#[derive(Clone, Debug, PartialEq, Queryable, Selectable, Embedded, Serialize, Deserialize)]
#[diesel(table_name = shops)]
struct Town {
    #[diesel(column_name = city)]
    name: String,
}

#[derive(Clone, Debug, PartialEq, Queryable, Selectable, Embedded, Serialize, Deserialize)]
#[diesel(table_name = shops)]
struct Address {
    street: String,
    #[diesel(embed)]
    town: Town,
    floor: Option<i32>,
}

#[derive(Clone, Debug, PartialEq, HasQuery, Cached)]
struct Shop {
    #[diesel(embed)]
    address: Address,
    id: i32,
    #[daytank(index)]
    name: String,
}

#[test]
fn embedded_structs_are_read_and_written() {
    for backend in backends() {
        let db = TestDatabase::new(backend);
        db.execute("CREATE TABLE shops (id INTEGER PRIMARY KEY, name TEXT, street TEXT, city TEXT, floor INTEGER)");
        let cache = Daytank::builder().url(db.url()).poll_interval(HOUR).open().unwrap();
        cache.install_triggers::<Shop>().unwrap();
        let shops = cache.table::<Shop>().loading(Loading::KeysFirst).max_staleness(2 * HOUR);
        let shops = shops.build().unwrap();
        let address =
            Address { street: "High".into(), town: Town { name: "Ely".into() }, floor: None };
        let mut shop = Shop { address, id: 7, name: "Ann's".into() };
        assert_eq!(*shops.insert(&shop).unwrap(), shop);
        shops.update(&7, |shop| shop.address.floor = Some(2)).unwrap();
        assert_eq!(db.text("SELECT name || street || city || floor FROM shops"), "Ann'sHighEly2");
        db.execute("UPDATE shops SET city = 'Rye'");
        cache.sync().unwrap();
        (shop.address.town.name, shop.address.floor) = ("Rye".into(), Some(2));
        assert_eq!(*shops.get_by(Shop::BY_NAME, "Ann's").unwrap()[0], shop);
    }
}

#[cfg(feature = "postgres")]
pub(super) mod desk {
    use diesel::deserialize::{self, FromSql, FromSqlRow};
    use diesel::expression::AsExpression;
    use diesel::pg::{Pg, PgValue};
    use diesel::serialize::{self, Output, ToSql};
    use diesel::sql_types::Integer;

    use super::*;

    #[allow(unreachable_pub)]
    #[derive(Debug, diesel::sql_types::SqlType, diesel::query_builder::QueryId)]
    #[diesel(postgres_type(name = "state", schema = "desk"))]
    pub struct StateType;

    diesel::table! {
        use diesel::sql_types::Integer;
        use super::StateType;
        desk.tickets (id) { id -> Integer, #[sql_name = "type"] type_ -> StateType }
    }
    diesel::view! { desk.open_tickets { id -> Integer } }

    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, diesel_derive_enum::DbEnum)]
    #[ExistingTypePath = "StateType"]
    enum State {
        Open,
        Closed,
    }

    #[derive(
        Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, AsExpression, FromSqlRow,
    )]
    #[diesel(sql_type = Integer)]
    struct TicketId(i32);

    impl FromSql<Integer, Pg> for TicketId {
        fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
            FromSql::<Integer, Pg>::from_sql(value).map(Self)
        }
    }

    impl ToSql<Integer, Pg> for TicketId {
        fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
            ToSql::<Integer, Pg>::to_sql(&self.0, out)
        }
    }

    #[derive(Clone, Debug, Queryable, Cached)]
    struct Ticket {
        id: TicketId,
        #[diesel(column_name = type_)]
        #[daytank(index)]
        state: State,
    }

    #[derive(Queryable, Cached)]
    struct OpenTicket {
        id: TicketId,
    }

    pub(crate) fn check(db: &TestDatabase, cache: &Daytank) {
        db.execute(
            "CREATE SCHEMA desk; CREATE TYPE desk.state AS ENUM ('open', 'closed'); \
             CREATE TABLE desk.tickets (id int PRIMARY KEY, type desk.state NOT NULL); \
             CREATE VIEW desk.open_tickets AS SELECT id FROM desk.tickets WHERE type = 'open'",
        );
        cache.install_triggers::<Ticket>().unwrap();
        let tickets = cache.table::<Ticket>().max_staleness(2 * HOUR).build().unwrap();
        let open = cache.table::<OpenTicket>().max_staleness(2 * HOUR).build().unwrap();
        tickets.insert(&Ticket { id: TicketId(1), state: State::Closed }).unwrap();
        assert!(tickets.get_by(Ticket::BY_STATE, State::Open).unwrap().is_empty());
        assert!(open.get(&TicketId(1)).unwrap().is_none());
        db.execute("UPDATE desk.tickets SET type = 'open'");
        cache.sync().unwrap();
        assert_eq!(tickets.get_by(Ticket::BY_STATE, State::Open).unwrap()[0].id, TicketId(1));
        assert!(open.get(&TicketId(1)).unwrap().is_some());
    }

    #[test]
    fn newtypes_enums_schemas_and_views_work() {
        for backend in backends().into_iter().filter(|it| *it == daytank_testkit::Backend::Postgres)
        {
            let db = TestDatabase::new(backend);
            check(&db, &Daytank::open(db.url()).unwrap());
        }
    }
}
