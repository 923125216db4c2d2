//! The routes for curl, and for programs in other languages.

use axum::extract::{Path, Query};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use daytank_model::{Error, ErrorKind, Result};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128};

use super::calls::{in_write, named, unknown};
use super::once::reused;
use super::request::{Admitted, Refusal};
use super::table::Served;
use crate::limits::{self, BATCH};
use crate::wire::{Answer, Attempt, Batch, Format, Verb};

type Reply<T = Json<Value>> = Result<T, Refusal>;
type In = Extension<Admitted>;

const VERBS: [(&str, Verb); 5] = [
    ("insert", Verb::Insert),
    ("save", Verb::Save),
    ("upsert", Verb::Upsert),
    ("remove", Verb::Remove),
    ("remove_unchanged", Verb::RemoveUnchanged),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging {
    after: Option<String>,
    limit: Option<usize>,
}

pub(super) fn routes() -> Router {
    Router::new()
        .route("/v1/tables/{table}/rows", get(page))
        .route("/v1/tables/{table}/rows/{key}", get(row))
        .route("/v1/tables/{table}/by/{index}/{value}", get(rows_by))
        .route("/v1/tables/{table}/verify", post(|it, name| tend(it, name, |table| table.verify())))
        .route("/v1/tables/{table}/reload", post(|it, name| tend(it, name, |table| table.reload())))
        .route("/v1/batch", post(batch))
        .route("/v1/queries/{name}", post(query))
        .route("/v1/operations/{name}", post(operation))
}

async fn row(Extension(admitted): In, Path((table, key)): Path<(String, String)>) -> Reply {
    let get = move |it: &Admitted| {
        let row = it.core.table_named(&table).map_err(not_found)?.get(&key)?;
        row.ok_or(Refusal { status: StatusCode::NOT_FOUND, body: Value::Null })
    };
    admitted.run(get).await.map(Json)
}

async fn rows_by(
    Extension(admitted): In,
    Path((table, index, value)): Path<(String, String, String)>,
) -> Reply {
    let get = move |it: &Admitted| {
        let rows = it.core.table_named(&table).map_err(not_found)?.get_by(&index, &value)?;
        rows.ok_or_else(|| not_found(unknown("index", &index)))
    };
    admitted.run(get).await.map(Json)
}

async fn page(
    Extension(admitted): In,
    Path(table): Path<String>,
    Query(paging): Query<Paging>,
) -> Reply {
    let rows = paging.limit.unwrap_or(1000);
    if !(1..=BATCH).contains(&rows) {
        return Err(invalid(format!("limit must be between 1 and {BATCH}")).into());
    }
    let get = move |it: &Admitted| {
        Ok(it.core.table_named(&table).map_err(not_found)?.page(paging.after.as_deref(), rows)?)
    };
    admitted.run(get).await.map(Json)
}

/// An operator's job reads the whole table. So it needs write access, though it writes nothing, and
/// may take longer than other requests do.
async fn tend(
    Extension(admitted): In,
    Path(table): Path<String>,
    job: fn(&dyn Served) -> Result<Value>,
) -> Reply {
    let run = move |it: &Admitted| {
        it.access.check_write("the token")?;
        Ok(job(it.core.table_named(&table).map_err(not_found)?)?)
    };
    admitted.run_to_the_end(run).await.map(Json)
}

async fn query(Extension(admitted): In, Path(name): Path<String>) -> Reply<Response> {
    let run = move |it: &Admitted| {
        Ok(named(&it.core.queries, "query", &name).map_err(not_found)?(Format::Json, input(it))?)
    };
    admitted.run(run).await.map(encoded)
}

async fn operation(
    Extension(admitted): In,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Reply<Response> {
    let run = move |it: &Admitted| {
        named(&it.core.operations, "operation", &name).map_err(not_found)?;
        match it.core.operate(
            it.access,
            attempt(&headers, &name, it)?,
            &name,
            Format::Json,
            input(it),
        )? {
            Answer::Bytes(bytes) => Ok(bytes.0),
            _ => Err(reused().into()),
        }
    };
    admitted.run(run).await.map(encoded)
}

async fn batch(Extension(admitted): In, headers: HeaderMap) -> Reply {
    admitted.run(move |it| write(it, &headers)).await.map(Json)
}

fn write(it: &Admitted, headers: &HeaderMap) -> Reply<Value> {
    it.access.check_write("the token")?;
    let batch = parse_batch(it)?;
    let table = |at: usize| it.core.table(batch.topics.get(at).ok_or_else(reused)?);
    match it.core.write(it.access, attempt(headers, "", it)?, &batch, true) {
        Ok(Answer::Written(written)) => {
            let mut tables = Map::new();
            for (at, written) in written.iter().enumerate() {
                let outcome = json!({"stored": table(at)?.unpack(&written.stored)?, "removed": written.removed});
                tables.insert(table(at)?.name().to_owned(), outcome);
            }
            Ok(tables.into())
        }
        Ok(_) => Err(reused().into()),
        Err(mut fault) => {
            let (conflict, mut refusal) = (fault.conflict.take(), Refusal::from(fault));
            if let Some((at, row)) = conflict {
                refusal.body["current"] =
                    table(at.into())?.unpack(&row.unwrap_or_default())?.pop().into();
            }
            Err(refusal)
        }
    }
}

fn parse_batch(it: &Admitted) -> Result<Batch> {
    let writes: Vec<Map<String, Value>> = Format::Json.decode(&it.body, "a batch")?;
    limits::check_batch(writes.len())?;
    let mut batch = Batch::default();
    for (number, write) in (1..).zip(&writes) {
        let step = VERBS.iter().find_map(|(name, verb)| Some((*verb, write.get(*name)?)));
        let (Some(name), Some((verb, value)), 2) =
            (write.get("table").and_then(Value::as_str), step, write.len())
        else {
            let verbs = VERBS.map(|(name, _)| name).join(", ");
            return Err(invalid(format!("write {number} must have \"table\" and one of: {verbs}")));
        };
        let table = it.core.table_named(name)?;
        let packed = table.pack(verb, value).map_err(|cause| in_write(number, cause))?;
        batch.push(table.topic(), verb, packed)?;
    }
    Ok(batch)
}

/// A key stands for one request: the same route, with the same bytes in its body.
fn attempt(headers: &HeaderMap, route: &str, it: &Admitted) -> Result<Attempt> {
    let Some(key) = headers.get("idempotency-key") else { return Attempt::new() };
    let digest = xxh3_64_with_seed(&it.body, xxh3_64(route.as_bytes()));
    Ok(Attempt { receipt: xxh3_128(key.as_bytes()), digest, is_repeat: true })
}

/// An empty body stands for no argument.
fn input(it: &Admitted) -> &[u8] {
    if it.body.is_empty() { b"null" } else { &it.body }
}

fn encoded(bytes: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/json")], bytes).into_response()
}

fn not_found(error: Error) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, error)
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidArgument, message)
}
