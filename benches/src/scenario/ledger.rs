//! The check that no update was lost, which asks the database and no cache.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use indicatif::HumanCount;

/// How the final balances compare with the raises that clients were told had succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Audit {
    pub(super) confirmed: i64,
    /// Raises that were confirmed, and are not in the balances.
    pub(super) lost: i64,
    /// Raises that are in the balances, and were not confirmed.
    pub(super) surplus: i64,
}

impl Audit {
    /// Compares account by account, since a loss and a surplus would cancel in a total.
    pub(super) fn new(url: &str, accounts: u32, raises: &BTreeMap<i64, i64>) -> Result<Self> {
        let balances = crate::accounts::balances(url)?;
        let found = balances.len();
        ensure!(found == accounts as usize, "the database has {found} of {accounts} accounts");
        let mut audit = Self { confirmed: raises.values().sum(), ..Self::default() };
        for (account, balance) in balances {
            let expected = raises.get(&account).copied().unwrap_or(0);
            audit.lost += (expected - balance).max(0);
            audit.surplus += (balance - expected).max(0);
        }
        Ok(audit)
    }

    pub(super) fn sum(audits: impl Iterator<Item = Self>) -> Self {
        audits.fold(Self::default(), |sum, audit| Self {
            confirmed: sum.confirmed + audit.confirmed,
            lost: sum.lost + audit.lost,
            surplus: sum.surplus + audit.surplus,
        })
    }

    pub(super) fn passed(self) -> bool {
        self.lost == 0 && self.surplus == 0
    }

    pub(super) fn verdict(self) -> String {
        let [confirmed, lost, surplus] =
            [self.confirmed, self.lost, self.surplus].map(|count| HumanCount(count.unsigned_abs()));
        match self.confirmed {
            _ if !self.passed() => format!(
                "THE BALANCES ARE WRONG: of {confirmed} confirmed updates {lost} were lost, and \
                 {surplus} more were applied without being confirmed."
            ),
            0 => "Nothing was written, and no balance changed.".to_owned(),
            _ => format!("No update was lost, of {confirmed} in all runs."),
        }
    }
}

#[test]
fn a_raise_of_the_wrong_account_fails_the_audit() {
    let database = daytank_testkit::TestDatabase::new(daytank_testkit::Backend::Sqlite);
    crate::accounts::create(database.url(), 3).unwrap();
    database.execute("UPDATE accounts SET balance = 2 WHERE id = 1");
    let audit =
        |raises: &[(i64, i64)]| Audit::new(database.url(), 3, &raises.iter().copied().collect());

    assert!(audit(&[(1, 2)]).unwrap().passed());
    assert!(!audit(&[(1, 3)]).unwrap().passed());
    assert!(!audit(&[(1, 1)]).unwrap().passed());
    assert_eq!(audit(&[(1, 1), (3, 1)]).unwrap(), Audit { confirmed: 2, lost: 1, surplus: 1 });
    database.execute("DELETE FROM accounts WHERE id = 3");
    assert!(audit(&[(1, 2)]).is_err());
}
