//! A service on axum, diesel-async and deadpool, to which Daytank was added afterwards. Its writes are
//! plain Diesel. The lines that came with the cache are marked.
//!
//! ```sh
//! cargo run -p daytank --example existing_service --features deadpool -- postgres://localhost/app
//! curl localhost:3000/users --json '{"team": "red"}'
//! curl localhost:3000/users/1/karma --json 5
//! curl localhost:3000/teams/red
//! ```

mod models;
#[cfg(all(test, feature = "postgres"))]
mod tests;

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use daytank::{Async, Daytank, OwnWrites, TableCache};
use diesel::prelude::*;
use diesel_async::pooled_connection::AsyncDieselConnectionManager;
use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::{AsyncMigrationHarness, AsyncPgConnection, RunQueryDsl};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use tokio::net::TcpListener;

use crate::models::{NewUser, User, UserId, users};

const MIGRATIONS: EmbeddedMigrations = embed_migrations!("examples/existing_service/migrations");

type AnyError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
struct App {
    pool: Pool<AsyncPgConnection>,
    users: Async<TableCache<User>>, // added
}

struct Failure(AnyError);

#[tokio::main]
async fn main() -> Result<(), AnyError> {
    let url = std::env::args().nth(1).ok_or("give the database's URL")?;
    let service = service(&url).await?;
    Ok(axum::serve(TcpListener::bind("127.0.0.1:3000").await?, service).await?)
}

async fn service(url: &str) -> Result<Router, AnyError> {
    OwnWrites::everywhere()?; // added
    let pool = Pool::builder(AsyncDieselConnectionManager::new(url)).build()?;
    AsyncMigrationHarness::new(pool.get().await?).run_pending_migrations(MIGRATIONS)?;

    let cache = Daytank::from_async_pool(pool.clone()).await?; // added
    cache.run(|cache| cache.install_triggers::<User>()).await?; // added
    let users = cache.build(|cache| cache.table().watch().build()).await?; // added

    Ok(Router::new()
        .route("/users", post(sign_up))
        .route("/users/{id}", get(user))
        .route("/users/{id}/karma", post(add_karma))
        .route("/teams/{team}", get(team))
        .with_state(App { pool, users }))
}

async fn user(State(app): State<App>, Path(id): Path<UserId>) -> Result<Response, Failure> {
    let found = app.users.get(&id).await?; // was a query
    Ok(match found {
        Some(user) => Json(&*user).into_response(),
        None => StatusCode::NOT_FOUND.into_response(),
    })
}

async fn team(State(app): State<App>, Path(team): Path<String>) -> Result<Response, Failure> {
    let members = app.users.get_by(User::BY_TEAM, team).await?; // was a query
    Ok(Json(Vec::from_iter(members.iter().map(Arc::as_ref))).into_response())
}

async fn sign_up(State(app): State<App>, Json(new): Json<NewUser>) -> Result<Json<User>, Failure> {
    let insert = diesel::insert_into(users::table).values(new).returning(User::as_returning());
    Ok(Json(insert.get_result(&mut app.pool.get().await?).await?))
}

async fn add_karma(
    State(app): State<App>,
    Path(id): Path<UserId>,
    Json(more): Json<i32>,
) -> Result<StatusCode, Failure> {
    let update = diesel::update(users::table.find(id)).set(users::karma.eq(users::karma + more));
    let found = update.execute(&mut app.pool.get().await?).await?;
    Ok(if found == 1 { StatusCode::NO_CONTENT } else { StatusCode::NOT_FOUND })
}

impl<E: Into<AnyError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        eprintln!("{}", self.0);
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
