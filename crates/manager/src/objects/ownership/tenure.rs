//! Who has a set: one owner, or any number of sharers.
//!
//! Holders poll the store's record, and each poll that finds it unchallenged gives them a lease.
//! Whoever wants the set marks the record, and takes over if the mark outlasts the longest lease. A
//! living holder wipes the mark. So an idle holder only reads, and no two clocks have to agree.

use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, LogPosition, Result, SetControl, Tenure};

use crate::objects::key::set_error;

/// How often a challenger looks for an answer.
const CHALLENGE_POLL: Duration = Duration::from_millis(20);

/// How often the record may change hands under one attempt to take or keep it.
const ATTEMPTS: usize = 32;

/// One cache's wish to hold a set.
#[derive(Clone, Copy)]
pub(super) struct Holder<'a> {
    control: &'a dyn SetControl,
    set: &'a str,
    is_shared: bool,
    lease: Duration,
}

/// What the note of a [`Tenure`] says. Its text is the format's version, then the fields.
#[derive(Clone, Copy, PartialEq)]
struct Note {
    is_shared: bool,
    /// The longest lease of any holder, in milliseconds.
    lease: u64,
    /// A challenger's random mark, or 0.
    challenge: u64,
}

impl<'a> Holder<'a> {
    pub(super) fn new(
        control: &'a dyn SetControl,
        set: &'a str,
        is_shared: bool,
        lease: Duration,
    ) -> Self {
        Self { control, set, is_shared, lease }
    }

    /// Takes or joins the set, and gives its term. This waits out the lease of a holder that is gone.
    pub(super) fn acquire(&self) -> Result<u64> {
        for _ in 0..ATTEMPTS {
            let old = match self.control.head(self.set)? {
                None => None,
                Some((tenure, _)) => {
                    let note = self.note_of(&tenure)?;
                    if note.is_shared && self.is_shared {
                        return Ok(tenure.term);
                    }
                    let Some(lapsed) = self.challenge(tenure, note)? else { continue };
                    Some(lapsed)
                }
            };
            let new = self.own_note().in_term(random());
            if self.control.swap(self.set, old.as_ref(), Some(&new))? {
                return Ok(new.term);
            }
        }
        Err(self.contended())
    }

    /// Gives the end of the log if `term` still stands. Nobody can then take the set over for a
    /// lease's length from the start of this call.
    pub(super) fn confirm(&self, term: u64) -> Result<Option<LogPosition>> {
        for _ in 0..ATTEMPTS {
            let Some((tenure, end)) = self.head_in(term)? else { return Ok(None) };
            let (note, mut wanted) = (self.note_of(&tenure)?, self.own_note());
            wanted.lease = wanted.lease.max(note.lease);
            if note == wanted
                || self.control.swap(self.set, Some(&tenure), Some(&wanted.in_term(term)))?
            {
                return Ok(Some(end));
            }
        }
        Err(self.contended())
    }

    /// What stands in the way of [`Holder::acquire`]: a record, and how long it must stay just so
    /// for its holder to be gone. That is for ever unless it is marked, which this may do.
    pub(super) fn probe(&self, may_mark: bool) -> Result<Option<(Tenure, Duration)>> {
        let Some((tenure, _)) = self.control.head(self.set)? else { return Ok(None) };
        let note = self.note_of(&tenure)?;
        if self.is_shared && note.is_shared {
            return Ok(None);
        }
        let marked = if may_mark || note.challenge != 0 { self.mark(&tenure, note)? } else { None };
        let lease = Duration::from_millis(note.lease);
        Ok(Some(marked.map_or((tenure, Duration::MAX), |marked| (marked, lease))))
    }

    /// Leaves the set vacant, unless another has it by now.
    pub(super) fn release(&self, term: u64) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let Some((tenure, _)) = self.head_in(term)? else { return Ok(()) };
            if self.control.swap(self.set, Some(&tenure), None)? {
                return Ok(());
            }
        }
        Err(self.contended())
    }

    /// Gives the tenure once its holders' leases have run out, or `None` if it has changed.
    fn challenge(&self, tenure: Tenure, note: Note) -> Result<Option<Tenure>> {
        let Some(tenure) = self.mark(&tenure, note)? else { return Ok(None) };
        // The holder's clock may run a little slower than this one.
        let (start, lease) = (Instant::now(), Duration::from_millis(note.lease));
        while start.elapsed() < lease + lease / 64 {
            std::thread::sleep(CHALLENGE_POLL);
            match self.head_in(tenure.term)? {
                None => return Ok(None),
                Some((found, _)) if found != tenure => return Err(self.refusal(note)),
                Some(_) => {}
            }
        }
        Ok(Some(tenure))
    }

    /// Gives the tenure with a challenger's mark on it, or `None` if it has changed.
    fn mark(&self, tenure: &Tenure, note: Note) -> Result<Option<Tenure>> {
        if note.challenge != 0 {
            return Ok(Some(tenure.clone()));
        }
        let marked = Note { challenge: random(), ..note }.in_term(tenure.term);
        Ok(self.control.swap(self.set, Some(tenure), Some(&marked))?.then_some(marked))
    }

    fn head_in(&self, term: u64) -> Result<Option<(Tenure, LogPosition)>> {
        Ok(self.control.head(self.set)?.filter(|(tenure, _)| tenure.term == term))
    }

    fn own_note(&self) -> Note {
        let lease = self.lease.as_micros().div_ceil(1000) as u64;
        Note { is_shared: self.is_shared, lease, challenge: 0 }
    }

    fn note_of(&self, tenure: &Tenure) -> Result<Note> {
        Note::parse(&tenure.note).ok_or_else(|| {
            set_error(
                ErrorKind::Schema,
                self.set,
                "is held under a record that this Daytank cannot read",
            )
        })
    }

    fn refusal(&self, theirs: Note) -> Error {
        let fault = match (theirs.is_shared, self.is_shared) {
            (true, _) => "is shared by other processes: open it with `shared` here too",
            (false, true) => "has an owner, so it cannot be shared: use `shared` in every process",
            (false, false) => {
                "already has an owner: close it there, use another name, or use `shared` in every \
                 process"
            }
        };
        set_error(ErrorKind::Configuration, self.set, fault)
    }

    fn contended(&self) -> Error {
        set_error(ErrorKind::Unavailable, self.set, "keeps changing hands")
    }
}

impl Note {
    fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.split(' ').collect();
        let ["1", mode @ ("shared" | "owned"), lease, challenge] = words[..] else { return None };
        let (lease, challenge) = (lease.parse::<u32>().ok()?.into(), challenge.parse().ok()?);
        Some(Self { is_shared: mode == "shared", lease, challenge })
    }

    fn in_term(self, term: u64) -> Tenure {
        let mode = if self.is_shared { "shared" } else { "owned" };
        Tenure::new(term, format!("1 {mode} {} {}", self.lease, self.challenge))
    }
}

/// A number above 0 that every store can keep. Its seed comes from the system, since an application
/// may give `fastrand` the same one in each process.
pub(crate) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    (RandomState::new().hash_one(std::process::id()) >> 1).max(1)
}
