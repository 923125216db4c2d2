use diesel::r2d2::{ConnectionManager, Pool, TestCustomizer};

let multi_pool: Pool<ConnectionManager<AnyConnection>> = given();
