fn build_report() -> daytank::Result<Report> {
    given()
}
let session: Session = given();
