let last: Account = given();
