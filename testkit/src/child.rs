//! Real second processes: a test runs itself again, in a named role.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};

use crate::DEADLINE;

const ROLE: &str = "DAYTANK_TEST_ROLE";
const ARGUMENT: &str = "DAYTANK_TEST_ARGUMENT";
/// Sets a child's messages apart from what the test harness prints.
const MARK: &str = "daytank-child-says:";

/// The calling test, running again in another process. It is killed on drop.
///
/// ```no_run
/// # use daytank_testkit::{ChildProcess, Role};
/// // The body of a `#[test]` function:
/// if let Some(role) = Role::current() {
///     return role.say(&role.argument().to_uppercase());
/// }
/// let mut child = ChildProcess::spawn("shouter", "hello");
/// assert_eq!(child.hear(), "HELLO");
/// child.join();
/// ```
#[derive(Debug)]
pub struct ChildProcess {
    role: String,
    process: Child,
    messages: Receiver<String>,
}

/// What a process started by [`ChildProcess::spawn`] is there to do.
#[derive(Debug)]
pub struct Role {
    name: String,
    argument: String,
}

impl ChildProcess {
    /// Runs the calling test again, with [`Role::current`] giving `role` and `argument`. Call it
    /// on the test's own thread, whose name is the test's.
    pub fn spawn(role: &str, argument: &str) -> Self {
        assert!(Role::current().is_none(), "a child must return before its test spawns children");
        let thread = std::thread::current();
        let test = thread.name().filter(|name| *name != "main").expect("a test's own thread");
        let mut process = Command::new(std::env::current_exe().expect("the test binary's path"))
            .args([test, "--exact", "--nocapture", "--include-ignored"])
            .envs([(ROLE, role), (ARGUMENT, argument)])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("the test binary to start");
        let output = BufReader::new(process.stdout.take().expect("piped"));
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            for line in output.lines().map_while(Result::ok) {
                if let Some((_, message)) = line.split_once(MARK) {
                    let _ = sender.send(message.to_owned());
                }
            }
        });
        let mut child = Self { role: role.to_owned(), process, messages };
        // A filter that matches no test would otherwise pass for a child that succeeded.
        assert_eq!(child.hear(), role);
        child
    }

    /// Sends the child a line, for [`Role::hear`].
    #[track_caller]
    pub fn say(&mut self, line: &str) {
        writeln!(self.process.stdin.as_mut().expect("piped"), "{line}").expect("a live child");
    }

    /// Waits for the child's next [`Role::say`].
    #[track_caller]
    pub fn hear(&mut self) -> String {
        match self.messages.recv_timeout(DEADLINE) {
            Ok(message) => message,
            Err(error) => panic!("the child `{}` said nothing: {error}", self.role),
        }
    }

    /// Waits for the child to end, and panics unless it passed.
    #[track_caller]
    pub fn join(mut self) {
        drop(self.process.stdin.take());
        // A child may have a whole workload to run, so it gets longer than a single step does.
        let end = std::iter::repeat_with(|| self.messages.recv_timeout(5 * DEADLINE))
            .find_map(Result::err);
        assert_eq!(end, Some(RecvTimeoutError::Disconnected), "the child `{}` hangs", self.role);
        let status = self.process.wait().expect("the child's status");
        assert!(status.success(), "the child `{}` failed: {status}", self.role);
    }

    /// Stops every thread of the child, until what this returns is dropped.
    pub fn pause(&self) -> impl Drop + use<> {
        struct Pause(u32);
        impl Drop for Pause {
            fn drop(&mut self) {
                signal(self.0, "CONT");
            }
        }
        assert!(signal(self.process.id(), "STOP"), "the child `{}` is gone", self.role);
        Pause(self.process.id())
    }

    /// Kills the child, with no chance to clean up, and waits until it is gone.
    pub fn kill(self) {}
}

fn signal(process: u32, name: &str) -> bool {
    let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {process}")).status();
    status.is_ok_and(|status| status.success())
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Role {
    /// This process's role, or `None` in the test's first process.
    pub fn current() -> Option<Self> {
        static GREETING: std::sync::Once = std::sync::Once::new();
        let (name, argument) = (std::env::var(ROLE).ok()?, std::env::var(ARGUMENT).ok()?);
        let role = Self { name, argument };
        GREETING.call_once(|| role.say(&role.name));
        Some(role)
    }

    /// The role's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the parent passed, such as a database's URL.
    pub fn argument(&self) -> &str {
        &self.argument
    }

    /// Sends the parent a line, for [`ChildProcess::hear`].
    pub fn say(&self, line: &str) {
        println!("{MARK}{line}");
    }

    /// Waits for the parent's next [`ChildProcess::say`]. Gives `None` once the parent joins or ends.
    pub fn hear(&self) -> Option<String> {
        std::io::stdin().lines().next()?.ok()
    }
}
