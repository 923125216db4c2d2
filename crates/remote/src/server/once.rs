//! Runs each write at most once, however often and wherever it is sent.
//!
//! Its outcome goes into a receipt in the same transaction, under a key that only one can take.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use daytank_manager::Transaction;
use daytank_model::{Error, ErrorKind, Result, SourceTransaction};

use super::Core;
use crate::limits::RECEIPT_LIFE;
use crate::wire::{self, Attempt, Fault, Outcome};

const UPKEEP_PERIOD_MILLIS: u64 = 60_000;

/// When the receipts were last looked after, or zero if that has yet to work.
#[derive(Default)]
pub(super) struct Upkeep(AtomicU64);

impl Core {
    /// Runs `work` in a transaction, unless another attempt has decided how it ends.
    pub(super) fn once(
        self: &Arc<Self>,
        attempt: Attempt,
        work: impl FnOnce(&mut Transaction) -> Outcome,
    ) -> Outcome {
        self.look_after_receipts()?;
        if attempt.is_repeat
            && let Some(outcome) = self.recall(attempt)?
        {
            return outcome;
        }
        let run = || {
            self.host.manager().transaction(
                || self.host.begin(),
                |transaction| {
                    let outcome = Ok(work(transaction)?);
                    self.record(transaction.untracked_source(), attempt, &outcome)?;
                    outcome
                },
            )
        };
        let fault = match catch_unwind(AssertUnwindSafe(run)) {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(fault)) => fault,
            Err(_) => Error::new(ErrorKind::Panicked, "the write panicked on the server").into(),
        };
        let is_doubtful = matches!(fault.kind(), ErrorKind::UnknownOutcome | ErrorKind::Panicked);
        if attempt.is_repeat || is_doubtful {
            return self.decide(attempt, fault);
        }
        // A proxy may have sent this request before, and it may have failed for that very reason.
        (!fault.is_outage())
            .then(|| self.recall(attempt).ok().flatten())
            .flatten()
            .unwrap_or(Err(fault))
    }

    /// Makes a failure final, so that an attempt still on its way cannot take effect. If one already
    /// has, its outcome stands.
    fn decide(&self, attempt: Attempt, mut fault: Fault) -> Outcome {
        if fault.kind() == ErrorKind::UnknownOutcome {
            fault = Error::new(
                ErrorKind::Unavailable,
                "the database failed during the commit, which did not take effect",
            )
            .into();
        }
        let failure = Err(Fault { is_final: true, ..fault });
        let recorded = self.host.begin().and_then(|mut transaction| {
            self.record(&mut *transaction, attempt, &failure)?;
            transaction.commit()
        });
        let Err(cause) = recorded else { return failure };
        self.recall(attempt).ok().flatten().unwrap_or_else(|| {
            Err(Error::with_cause(
                ErrorKind::UnknownOutcome,
                "the write may or may not have taken effect",
                cause,
            )
            .into())
        })
    }

    fn record(
        &self,
        transaction: &mut dyn SourceTransaction,
        attempt: Attempt,
        outcome: &Outcome,
    ) -> Result<()> {
        let expires = self.host.manager().clock().unix_millis() + RECEIPT_LIFE.as_millis() as u64;
        self.host.receipts().record(
            transaction,
            attempt.receipt,
            wire::encode(&(attempt.digest, outcome))?,
            expires,
        )
    }

    /// The commit may have been another server's, so this one's caches catch up before it answers.
    fn recall(&self, attempt: Attempt) -> Result<Option<Outcome>> {
        let Some(outcome) = self.host.receipts().find(attempt.receipt)? else { return Ok(None) };
        if self.host.manager().sync().is_err() {
            self.host.manager().invalidate_all();
        }
        let (digest, outcome): (u64, Outcome) = wire::decode(&outcome)?;
        Ok(Some(if digest == attempt.digest { outcome } else { Err(reused().into()) }))
    }

    /// The first write waits for the table to be there. Later ones leave pruning to another thread.
    fn look_after_receipts(self: &Arc<Self>) -> Result<()> {
        let (last, now) = (self.upkeep.0.load(Relaxed), self.host.manager().clock().unix_millis());
        if last == 0 {
            self.host.receipts().maintain(0)?;
        }
        if now.abs_diff(last) >= UPKEEP_PERIOD_MILLIS
            && self.upkeep.0.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
        {
            let core = self.clone();
            tokio::task::spawn_blocking(move || {
                if let Err(error) = core.host.receipts().maintain(now) {
                    log::warn!("cannot prune the receipts: {error}");
                }
            });
        }
        Ok(())
    }
}

pub(super) fn reused() -> Error {
    Error::new(ErrorKind::InvalidArgument, "the idempotency key was used for a different request")
}
