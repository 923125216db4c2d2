let (token, from, to, loan): (&str, Account, Account, Loan) = given();
