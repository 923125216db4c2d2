async fn fetch_report() -> daytank::Result<Report> {
    given()
}
let (rows, from, to): (Vec<Account>, i64, i64) = given();
let reports: Async<ObjectCache<Report>> = given();
