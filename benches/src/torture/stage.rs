//! Sets a run up, lets the faults loose, and winds it down.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use daytank::Daytank;
use daytank_testkit::{Backend, DatabaseServer, Durability, Proxy, TestDatabase};

use super::bank::{self, Account};
use super::faults::Schedule;
use super::history::{self, Event, Recorder, now};
use super::plan::{CAST, Plan, Role};
use super::process::Process;
use super::replica::Replica;
use super::worker::{AUDIT, CALM, READY};
use super::{Args, persist};
use crate::connection::AnyConnection;

/// Short enough that the log is pruned past some paused readers and some snapshots.
const LOG_RETENTION: Duration = Duration::from_secs(2);

/// The fields are dropped in order, so the workers end before their database.
pub(super) struct Stage<'a> {
    places: Vec<Place<'a>>,
    site: Site,
    recorder: Recorder,
    args: &'a Args,
}

/// The database, and what the director needs to disturb it.
pub(super) struct Site {
    pub(super) admin: Daytank,
    pub(super) database: TestDatabase,
    pub(super) server: Option<Arc<DatabaseServer>>,
}

/// One place in the cast, with the proxies that outlast its processes.
pub(super) struct Place<'a> {
    pub(super) process: Process,
    pub(super) to_database: Option<Proxy>,
    /// Where the clients reach a server.
    pub(super) from_clients: Option<Proxy>,
    folder: &'a Path,
}

impl<'a> Stage<'a> {
    pub(super) fn new(args: &'a Args, folder: &'a Path) -> Result<Self> {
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
        let recorder = Recorder::open(&history::create(folder, &director)?)?;
        let mut places: Vec<Place<'a>> = Vec::new();
        for (place, role) in CAST.into_iter().enumerate() {
            let (to_database, urls) = match role {
                Role::Client => {
                    let proxies = places.iter().filter_map(|place| place.from_clients.as_ref());
                    let url = |proxy: &Proxy| format!("http://127.0.0.1:{}", proxy.port());
                    let mut urls: Vec<_> = proxies.map(url).collect();
                    urls.rotate_left(place % 2);
                    (None, urls)
                }
                _ if site.server.is_none() => (None, vec![site.database.url().to_owned()]),
                _ => {
                    let (proxy, url) = site.database.proxy();
                    (Some(proxy), vec![url])
                }
            };
            let snapshot_file = folder.join(format!("snapshots-{place}.db"));
            let plan = Plan { role, place, urls, snapshot_file, ..director.clone() };
            let mut process = Process::start(plan, folder)?;
            let port = process.hear(READY)?;
            let from_clients = port.parse().ok().map(Proxy::start);
            places.push(Place { process, to_database, from_clients, folder });
        }
        Ok(Self { places, site, recorder, args })
    }

    /// Runs to the end, and gives the trail. A worker that crashes or hangs is recorded as an alarm.
    pub(super) fn perform(mut self) -> Result<Vec<Account>> {
        let schedule = Schedule::new(self.args, &self.recorder);
        let ending = schedule.run(&self.site, &mut self.places).and_then(|()| self.wind_down());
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

impl Site {
    fn new(backend: Backend) -> Result<Self> {
        let server =
            (backend != Backend::Sqlite).then(|| DatabaseServer::start(backend, Durability::Off));
        let database = server.as_ref().map_or_else(|| TestDatabase::new(backend), TestDatabase::on);
        bank::create(&mut AnyConnection::open(database.url())?)?;
        let admin = Daytank::builder().url(database.url()).pool_size(2).open()?;
        admin.install_triggers::<Account>()?;
        admin.install_triggers::<Replica>()?;
        admin.set_log_retention(LOG_RETENTION)?;
        Ok(Self { admin, database, server })
    }

    pub(super) fn connect(&self) -> Result<AnyConnection> {
        AnyConnection::open(self.database.url())
    }
}

impl Place<'_> {
    /// Starts the next process of this place.
    pub(super) fn revive(&mut self) -> Result<()> {
        let plan = Plan { life: self.process.plan.life + 1, ..self.process.plan.clone() };
        self.process = Process::start(plan, self.folder)?;
        // Others are not waited for, so that the next fault may strike while they load.
        if let Some(proxy) = &self.from_clients {
            proxy.redirect(self.process.hear(READY)?.parse()?);
            proxy.resume();
        }
        Ok(())
    }
}
