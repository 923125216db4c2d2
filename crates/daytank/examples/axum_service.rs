//! An accounts service on SQLite or PostgreSQL. Any number of copies can share one database.
//!
//! ```sh
//! cargo run -p daytank --example axum_service --features tokio -- bank.db
//! cargo run -p daytank --example axum_service --features tokio,postgres -- postgres://app@localhost/bank
//!
//! json() { curl "localhost:3000/$1" --header content-type:application/json --data "$2"; }
//! json accounts '{"id": 1, "owner": "ann", "balance": 100}'
//! json accounts '{"id": 2, "owner": "bob", "balance": 0}'
//! json transfers '{"from": 1, "to": 2, "amount": 30}'
//! curl localhost:3000/accounts/2 localhost:3000/owners/ann/accounts
//! ```

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use daytank::{Async, Cached, Daytank, ErrorKind, TableCache};
use diesel::prelude::*;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

type AnyError = Box<dyn std::error::Error + Send + Sync>;

mod schema {
    diesel::table! {
        accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt, version -> BigInt }
    }
}

#[derive(Clone, Queryable, Cached, Serialize, Deserialize)]
#[diesel(table_name = schema::accounts)]
struct Account {
    id: i64,
    #[daytank(index)]
    owner: String,
    balance: i64,
    #[daytank(version)]
    #[serde(skip_deserializing)]
    version: i64,
}

#[derive(Deserialize)]
struct Transfer {
    from: i64,
    to: i64,
    amount: u32,
}

#[derive(Clone)]
struct Bank {
    cache: Async<Daytank>,
    accounts: Async<TableCache<Account>>,
}

struct Refusal(StatusCode, &'static str);

const NO_ACCOUNT: Refusal = Refusal(StatusCode::NOT_FOUND, "there is no such account");
const OUT_OF_RANGE: Refusal = Refusal(StatusCode::CONFLICT, "a balance would be out of range");

#[tokio::main]
async fn main() -> Result<(), AnyError> {
    let mut arguments = std::env::args().skip(1);
    let url = arguments.next().ok_or("usage: axum_service DATABASE_URL [ADDRESS]")?;
    let listener =
        TcpListener::bind(arguments.next().as_deref().unwrap_or("127.0.0.1:3000")).await?;
    let service = service(url).await?;
    println!("Listening on {}", listener.local_addr()?);
    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    Ok(axum::serve(listener, service).with_graceful_shutdown(interrupted).await?)
}

async fn service(url: String) -> Result<Router, AnyError> {
    let cache = Async::open(|| Daytank::open(url)).await?;
    cache.transaction(create_table).await?;
    cache.run(Daytank::install_triggers::<Account>).await?;
    let accounts = cache.build(|cache| cache.table::<Account>().watch().build()).await?;
    Ok(Router::new()
        .route("/accounts", post(open_account))
        .route("/accounts/{id}", get(account))
        .route("/owners/{owner}/accounts", get(accounts_of))
        .route("/transfers", post(transfer))
        .with_state(Bank { cache, accounts }))
}

/// Stands for the application's migrations.
fn create_table(transaction: &mut daytank::Transaction<'_>) -> Result<usize, AnyError> {
    let create = diesel::sql_query(
        "CREATE TABLE IF NOT EXISTS accounts (id BIGINT PRIMARY KEY, owner TEXT NOT NULL,
         balance BIGINT NOT NULL CHECK (balance >= 0), version BIGINT NOT NULL)",
    );
    #[cfg(feature = "postgres")]
    if let Ok(connection) = transaction.connection::<PgConnection>() {
        return Ok(create.execute(connection)?);
    }
    Ok(create.execute(transaction.connection::<SqliteConnection>()?)?)
}

async fn account(State(bank): State<Bank>, Path(id): Path<i64>) -> Result<Response, Refusal> {
    let account = bank.accounts.get(&id).await?.ok_or(NO_ACCOUNT)?;
    Ok(Json(&*account).into_response())
}

async fn accounts_of(
    State(bank): State<Bank>,
    Path(owner): Path<String>,
) -> Result<Response, Refusal> {
    let accounts = bank.accounts.get_by(Account::BY_OWNER, owner).await?;
    Ok(Json(Vec::from_iter(accounts.iter().map(Arc::as_ref))).into_response())
}

async fn open_account(
    State(bank): State<Bank>,
    Json(new): Json<Account>,
) -> Result<Response, Refusal> {
    let stored = bank.accounts.insert(new).await?;
    Ok((StatusCode::CREATED, Json(&*stored)).into_response())
}

/// If the client hangs up, axum drops this future, and the transfer still happens whole or not at all.
async fn transfer(State(bank): State<Bank>, Json(transfer): Json<Transfer>) -> Result<(), Refusal> {
    let Bank { cache, accounts } = bank;
    let amount = i64::from(transfer.amount);
    let mut changes = [(transfer.from, -amount), (transfer.to, amount)];
    // Transfers that lock their rows in one order cannot deadlock.
    changes.sort_unstable();
    let work = cache.transaction(move |transaction| {
        let mut accounts = transaction.table(accounts.blocking());
        for (id, change) in changes {
            let account = accounts.lock(&id)?.ok_or(NO_ACCOUNT)?;
            let balance = account.balance.checked_add(change).filter(|&balance| balance >= 0);
            accounts
                .save(&Account { balance: balance.ok_or(OUT_OF_RANGE)?, ..(*account).clone() })?;
        }
        Ok(())
    });
    work.await
}

impl From<daytank::Error> for Refusal {
    fn from(error: daytank::Error) -> Self {
        if error.kind() == ErrorKind::Constraint {
            return Self(StatusCode::CONFLICT, "the id is taken, or the balance is negative");
        }
        eprintln!("{}", error.chain());
        match error.kind() {
            ErrorKind::UnknownOutcome => Self(StatusCode::BAD_GATEWAY, "the outcome is unknown"),
            _ => Self(StatusCode::SERVICE_UNAVAILABLE, "the database failed"),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, self.1).into_response()
    }
}

#[cfg(test)]
#[tokio::test]
async fn money_moves_whole_or_not_at_all() {
    use daytank_testkit::{TestDatabase, backends};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    for backend in backends().into_iter().filter(|backend| !backend.is_mysql_like()) {
        let database = TestDatabase::new(backend);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let service = service(database.url().to_owned()).await.unwrap();
        tokio::spawn(axum::serve(listener, service).into_future());
        for (request, body, status, reply) in [
            ("POST /accounts", r#"{"id": 1, "owner": "ann", "balance": 100}"#, 201, "ann"),
            ("POST /accounts", r#"{"id": 2, "owner": "bob", "balance": 0}"#, 201, "bob"),
            ("POST /accounts", r#"{"id": 2, "owner": "eve", "balance": 0}"#, 409, "taken"),
            ("POST /transfers", r#"{"from": 1, "to": 2, "amount": 30}"#, 200, ""),
            ("POST /transfers", r#"{"from": 2, "to": 1, "amount": 31}"#, 409, "out of range"),
            ("POST /transfers", r#"{"from": 1, "to": 3, "amount": 1}"#, 404, "no such account"),
            ("GET /accounts/2", "", 200, r#""balance":30,"#),
            ("GET /owners/ann/accounts", "", 200, r#"[{"id":1,"owner":"ann","balance":70,"#),
        ] {
            let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
            let headers =
                format!("content-type: application/json\r\ncontent-length: {}", body.len());
            let (sent, mut got) =
                (format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}"), String::new());
            stream.write_all(sent.as_bytes()).await.unwrap();
            stream.read_to_string(&mut got).await.unwrap();
            assert!(got.starts_with(&format!("HTTP/1.0 {status}")) && got.contains(reply), "{got}");
        }
        assert_eq!(database.integers("SELECT balance FROM accounts ORDER BY id"), [70, 30]);
    }
}
