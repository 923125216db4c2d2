//! Every way of writing through a cache. Each starts from cached rows, which may be stale.

use daytank::{Batch, Error, ErrorKind, Result, TableCache, Transaction};
use fastrand::Rng;

use super::cache::Cache;
use super::setup::{RESTAMP, Source};
use super::table::copies;
use super::{some_key, some_keys, some_move};
use crate::torture::bank::{Account, BRANCHES, belongs_to_sql};
use crate::torture::history::{Effect, Outcome};
use crate::torture::mechanism::Mechanism;

impl Cache<'_> {
    /// Reads the rows afterwards, and fails if a read did.
    pub(super) fn write_something(&self, rng: &mut Rng) -> Result<()> {
        let keys = match rng.u8(..8) {
            0 | 1 => self.write_several(some_keys(rng, 3), rng)?,
            2 if let Some(diesel) = &self.own_diesel => {
                let keys = some_keys(rng, 2);
                diesel.write(&keys, rng);
                keys
            }
            _ => vec![self.write_one(some_key(rng), rng)?],
        };
        self.accounts.get_many(keys).map(drop)
    }

    fn write_one(&self, key: i64, rng: &mut Rng) -> Result<i64> {
        let (table, branch, store) =
            (self.accounts.cache(), some_move(rng), Effect::Store(vec![key]));
        let edited = |mut row: Account, stamp| {
            row.restamp(stamp, branch);
            row
        };
        match (self.accounts.get(key)?, rng.u8(..8), belongs_to_sql(key)) {
            (None, _, false) => self.write("insert", store, |stamp| {
                Ok(vec![*table.insert(&Account::new(key, rng.i64(0..BRANCHES), stamp))?])
            }),
            (Some(row), 0 | 1, false) => {
                let removal = Effect::Remove { key, victim: row.stamp };
                self.write("remove_unchanged", removal, |_| {
                    table.remove_unchanged(&row).map(|()| Vec::new())
                });
            }
            (Some(row), 2, false) => {
                self.write("upsert", store, |stamp| Ok(vec![*table.upsert(&edited(row, stamp))?]));
            }
            (Some(row), 3 | 4, _) => {
                self.write("save", store, |stamp| Ok(vec![*table.save(&edited(row, stamp))?]));
            }
            _ => self.write("update", store, |stamp| {
                let row = table.update(&key, |row| row.restamp(stamp, branch))?;
                Ok(vec![*row.ok_or_else(|| declined("there is no such row"))?])
            }),
        }
        Ok(key)
    }

    fn write_several(&self, keys: Vec<i64>, rng: &mut Rng) -> Result<Vec<i64>> {
        let (mut rows, branch) = (self.accounts.get_many(keys.clone())?, some_move(rng));
        let present: Vec<_> = rows.iter().map(|row| row.id).collect();
        let store = Effect::Store(present.clone());
        match (rng.u8(..4), &self.source) {
            _ if present.is_empty() => {}
            (0, _) => self.write("save_many", store, |stamp| {
                rows.iter_mut().for_each(|row| row.restamp(stamp, branch));
                Ok(copies(&self.accounts.cache().save_many(&rows)?))
            }),
            (1, _) => self.write("update_many", Effect::StoreExisting(keys.clone()), |stamp| {
                let rows =
                    self.accounts.cache().update_many(&keys, |row| row.restamp(stamp, branch))?;
                if rows.is_empty() {
                    Err(declined("there are no such rows"))
                } else {
                    Ok(copies(&rows))
                }
            }),
            (2, Source::Servers(client)) => self.write("batch", store, |stamp| {
                let add = |batch: Batch, row: &mut Account| {
                    row.restamp(stamp, branch);
                    batch.save(self.accounts.cache(), row)
                };
                Ok(copies::<Account>(rows.iter_mut().fold(client.batch(), add).commit()?.stored()))
            }),
            (_, Source::Servers(client)) => self.write("operation", store, |stamp| {
                client.operation(RESTAMP, (&present, stamp, branch))
            }),
            (_, Source::Database { daytank, .. }) => self.write("transaction", store, |stamp| {
                daytank.transaction(|transaction| {
                    let rows =
                        restamp(transaction, self.accounts.cache(), (present, stamp, branch))?;
                    self.worker.linger(stamp, rng).then_some(rows).ok_or(declined("rolled back"))
                })
            }),
        }
        Ok(keys)
    }

    /// Every error but `UnknownOutcome` is taken as a promise that nothing changed.
    fn write(&self, call: &str, effect: Effect, run: impl FnOnce(i64) -> Result<Vec<Account>>) {
        self.worker.write(call, effect, |stamp| {
            match run(stamp).inspect_err(|error| self.worker.examine(call, error)) {
                Ok(rows) => Outcome::Committed(rows),
                Err(error) if error.kind() == ErrorKind::UnknownOutcome => {
                    self.worker.note(Mechanism::UnknownOutcome, 1);
                    Outcome::Unknown(error.chain())
                }
                Err(error) => Outcome::Refused(format!("{error:?}")),
            }
        });
    }
}

/// Gives a stamp, and perhaps a branch, to all of these keys or to none.
pub(super) fn restamp(
    transaction: &mut Transaction<'_>,
    table: &TableCache<Account>,
    (keys, stamp, branch): (Vec<i64>, i64, Option<i64>),
) -> Result<Vec<Account>> {
    let mut table = transaction.table(table);
    let update = |key| {
        let row = table.update(key, |row| row.restamp(stamp, branch))?;
        Ok(*row.ok_or_else(|| declined("there is no such row"))?)
    };
    keys.iter().map(update).collect()
}

fn declined(reason: &str) -> Error {
    Error::new(ErrorKind::Cancelled, reason)
}
