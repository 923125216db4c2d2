//! The director's hold on one worker process.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use super::history::Files;
use super::plan::Plan;
use super::{PATIENCE, sleep};

/// A worker, which is killed on drop.
pub(super) struct Process {
    pub(super) plan: Plan,
    child: Child,
    answers: Receiver<String>,
}

impl Process {
    pub(super) fn start(plan: Plan, folder: &Path) -> Result<Self> {
        let (files, program) = (Files::create(folder, &plan)?, std::env::current_exe()?);
        // A build may replace the program's file during a long run.
        let running = Some(Path::new("/proc/self/exe")).filter(|link| link.exists());
        let mut command = Command::new(running.unwrap_or(&program));
        command.arg0(&program).arg("torture-worker").arg(files.path("plan"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command.stderr(File::create(files.path("log"))?);
        // Ctrl-C then reaches only the director. If that is killed, a worker ends with its input,
        // and a paused one by the hangup that the system sends to an orphaned group.
        let mut child = command.process_group(0).spawn().context("starting a worker")?;
        let output = BufReader::new(child.stdout.take().expect("piped"));
        let (sender, answers) = mpsc::channel();
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Ok(Self { plan, child, answers })
    }

    pub(super) fn order(&mut self, word: &str) -> Result<()> {
        let input = self.child.stdin.as_mut().expect("piped");
        writeln!(input, "{word}").with_context(|| format!("{} has ended", self.plan))
    }

    /// Waits for a line that starts with this word, and gives the rest of it.
    pub(super) fn hear(&mut self, word: &str) -> Result<String> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            match self.answers.try_recv() {
                Ok(line) if line.starts_with(word) => return Ok(line[word.len()..].trim().into()),
                Ok(_) => {}
                Err(TryRecvError::Empty) => sleep(Duration::from_millis(10))?,
                Err(TryRecvError::Disconnected) => {
                    bail!("{} ended by itself: {}", self.plan, self.child.wait()?)
                }
            }
        }
        bail!("{} did not answer `{word}` within {PATIENCE:?}", self.plan)
    }

    pub(super) fn signal(&mut self, signal: Signal) -> Result<()> {
        // Until a child has been waited for, its id cannot pass to another process.
        let status = self.child.try_wait()?;
        ensure!(status.is_none(), "{} ended by itself: {status:?}", self.plan);
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    pub(super) fn kill(&mut self) -> Result<()> {
        self.signal(Signal::KILL)?;
        Ok(self.child.wait().map(drop)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
