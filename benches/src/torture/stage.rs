//! Sets a run up, lets the faults loose, and winds it down.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use fastrand::Rng;

use super::bank::{self, Account};
use super::coverage::Coverage;
use super::faults::{self, Schedule};
use super::history::{Event, Files, Recorder, now};
use super::log::Logs;
use super::mechanism::Mechanism;
use super::plan::{CAST, Plan, Role};
use super::site::{Place, Site};
use super::worker::{AUDIT, CALM, GO};
use super::{Args, persist};

/// The fields are dropped in order, so the workers end before their database.
pub(super) struct Stage<'a> {
    places: Vec<Place<'a>>,
    site: Site,
    recorder: Recorder,
    args: &'a Args,
}

impl<'a> Stage<'a> {
    pub(super) fn new(args: &'a Args, folder: &'a Path, logs: &mut Logs<'_>) -> Result<Self> {
        let site = Site::new(args.backend)?;
        let director = Plan {
            role: Role::Director,
            place: CAST.len(),
            seed: args.seed,
            pause_ms: args.pause_ms,
            // With a token of its own, a run cannot mistake another's server for one of its own.
            token: format!("{:032x}", fastrand::u128(..)),
            ..Plan::default()
        };
        let recorder = Files::create(folder, &director)?.recorder()?;
        let mut places = Vec::new();
        for _ in CAST {
            let place = Place::open(&site, &director, &places, folder)?;
            logs.follow(place.process.plan.clone())?;
            places.push(place);
        }
        logs.follow(director)?;
        places.iter_mut().try_for_each(|place| place.process.order(GO))?;
        Ok(Self { places, site, recorder, args })
    }

    /// Everything that can happen on this stage has to.
    pub(super) fn coverage(&self) -> Coverage {
        let mut mechanisms = Mechanism::EVERYWHERE.to_vec();
        mechanisms.extend(self.site.server.iter().flat_map(|_| Mechanism::ON_A_SERVER));
        mechanisms.extend(self.site.pooler.as_ref().map(|_| Mechanism::CommitThroughPgBouncer));
        let &Args { seconds, operations, .. } = self.args;
        let faults = faults::possible(&self.site, &self.places);
        Coverage { seconds, operations, mechanisms, faults }
    }

    /// Runs to the end, and gives the trail. A worker that crashes or hangs is recorded as an alarm.
    pub(super) fn perform(mut self, logs: &mut Logs<'_>) -> Result<Vec<Account>> {
        let (coverage, rng) = (self.coverage(), Rng::with_seed(self.args.seed));
        let schedule = Schedule::new(&coverage, &self.recorder);
        let ending = schedule.run(rng, &self.site, &mut self.places, logs);
        let ending = ending.and_then(|()| self.wind_down());
        super::sleep(Duration::ZERO)?;
        ending.or_else(|error| {
            self.recorder.alarm(format!("{error:#}"));
            self.places.clear();
            persist(|| bank::trail(&mut self.site.connect()?))
        })
    }

    /// Stops the writes, and has each worker read everything once the table stands still.
    fn wind_down(&mut self) -> Result<Vec<Account>> {
        self.order(CALM)?;
        let mut connection = persist(|| self.site.connect())?;
        // A write of unknown outcome may yet land, and then the audit is repeated.
        for _ in 0..10 {
            let trail = bank::trail(&mut connection)?;
            self.recorder.record(Event::Settled { at: now() });
            self.order(AUDIT)?;
            let agreement = bank::check_trail(&mut connection, &trail);
            if bank::trail(&mut connection)? == trail {
                return agreement.map(|()| trail);
            }
        }
        bail!("the table goes on changing after every writer has stopped")
    }

    fn order(&mut self, word: &str) -> Result<()> {
        self.places.iter_mut().try_for_each(|place| place.process.order(word))?;
        self.places.iter_mut().try_for_each(|place| place.process.hear(word).map(drop))
    }
}
