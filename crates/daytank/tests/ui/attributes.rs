use daytank::Cached;

#[derive(Cached)]
struct NoKey {
    name: String,
}

#[derive(Cached)]
struct Misspelt {
    #[daytank(indexed)]
    id: i64,
}

#[derive(Cached)]
#[daytank(index(id, acount))]
struct UnknownField {
    id: i64,
}

#[derive(Cached)]
struct TwoVersions {
    id: i64,
    #[daytank(version)]
    first: i64,
    #[daytank(version)]
    second: i64,
}

#[derive(Cached)]
struct Borrowed<'a> {
    id: &'a str,
}

#[derive(Cached)]
enum NoStruct {}

fn main() {}
