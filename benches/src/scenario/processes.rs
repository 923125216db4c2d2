//! Child processes that are talked to in lines, and that end when their input does.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::protocol::MARK;

/// Processes that are waited for together, and ended on drop.
pub(super) struct Processes {
    members: Vec<Process>,
    sender: Sender<(usize, Option<Event>)>,
    /// `None` stands for the end of a process's output.
    events: Receiver<(usize, Option<Event>)>,
    limit: Duration,
    start: Instant,
}

pub(super) enum Event {
    /// What followed the mark on a line of output.
    Message(String),
    /// `ssh` opened its tunnel at this port of the host.
    Tunnel(u16),
}

struct Process {
    name: String,
    child: Child,
    input: Option<Sender<Box<dyn Read + Send>>>,
    diagnostics: JoinHandle<()>,
}

/// How long a process has to end by itself.
const GRACE: Duration = Duration::from_secs(10);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C and a plain `kill` into an error, so that everything is dropped in order.
pub(super) fn catch_interrupts() -> Result<()> {
    Ok(ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?)
}

impl Processes {
    /// No processes yet. Waiting for them fails once `limit` has passed.
    pub(super) fn new(limit: Duration) -> Self {
        let (sender, events) = mpsc::channel();
        Self { members: Vec::new(), sender, events, limit, start: Instant::now() }
    }

    /// Starts a process, and returns its number.
    pub(super) fn start(&mut self, name: String, mut command: Command) -> Result<usize> {
        // Ctrl-C must not reach `ssh`, which is still needed to see the host cleaned up.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let program = command.get_program().display().to_string();
        let mut child = command.spawn().with_context(|| format!("starting {program}"))?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else { bail!("no pipes") };
        let number = self.members.len();

        // A thread writes, so that a host that stops reading cannot block the command.
        let (input, inputs) = mpsc::channel::<Box<dyn Read + Send>>();
        thread::spawn(move || {
            inputs.iter().try_for_each(|mut input| io::copy(&mut input, &mut stdin).map(drop))
        });
        let events = self.sender.clone();
        thread::spawn(move || {
            for line in lines(stdout) {
                if let Some((_, message)) = line.split_once(MARK) {
                    let _ = events.send((number, Some(Event::Message(message.to_owned()))));
                }
            }
            let _ = events.send((number, None));
        });
        let (events, speaker) = (self.sender.clone(), name.clone());
        let diagnostics = thread::spawn(move || {
            for line in lines(stderr) {
                match super::ssh::tunnel_port(&line) {
                    Some(port) => drop(events.send((number, Some(Event::Tunnel(port))))),
                    None => eprintln!("{speaker}: {}", line.trim_end()),
                }
            }
        });
        self.members.push(Process { name, child, input: Some(input), diagnostics });
        Ok(number)
    }

    pub(super) fn send(&self, number: usize, text: String) {
        self.stream(number, Cursor::new(text));
    }

    /// Queues input. If the process has gone, [`next`](Self::next) says so.
    pub(super) fn stream(&self, number: usize, bytes: impl Read + Send + 'static) {
        if let Some(input) = &self.members[number].input {
            let _ = input.send(Box::new(bytes));
        }
    }

    /// The next event, and the number of its process. None of them may end before it is dropped.
    pub(super) fn next(&mut self) -> Result<(usize, Event)> {
        loop {
            ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
            let limit = humantime::format_duration(self.limit);
            ensure!(
                self.start.elapsed() < self.limit,
                "not done in {limit}; --timeout gives longer"
            );
            match self.events.recv_timeout(Duration::from_millis(100)) {
                Ok((number, Some(event))) => return Ok((number, event)),
                Ok((number, None)) => {
                    let process = &mut self.members[number];
                    let status = process.end(Instant::now())?;
                    return Err(anyhow!("{} ended early ({status})", process.name));
                }
                Err(_) => {}
            }
        }
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        let start = Instant::now();
        self.members.iter_mut().for_each(|process| process.input = None);
        self.members.iter_mut().for_each(|process| drop(process.end(start)));
    }
}

impl Process {
    /// Waits for the process and its last words, and kills it if it outstays its grace.
    fn end(&mut self, since: Instant) -> io::Result<std::process::ExitStatus> {
        while !(self.child.try_wait()?.is_some() && self.diagnostics.is_finished()) {
            if since.elapsed() > GRACE {
                self.child.kill()?;
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
        self.child.wait()
    }
}

fn lines(pipe: impl Read) -> impl Iterator<Item = String> {
    let lines = BufReader::new(pipe).split(b'\n').map_while(Result::ok);
    lines.map(|line| String::from_utf8_lossy(&line).into_owned())
}
