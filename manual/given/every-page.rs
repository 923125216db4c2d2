use diesel::prelude::*;

let cache: Daytank = given();
let accounts: TableCache<Account> = given();
let loans: TableCache<Loan> = given();
let url: &'static str = given();
