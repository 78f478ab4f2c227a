//! Child processes and a scratch folder that cannot outlive their owner, even if it is killed.
//!
//! Each daemon exits when its standard input closes. A *janitor* process makes the folder and reads the
//! pipe that is every daemon's standard error; that pipe closes only when the owner and all its daemons
//! are gone, and the janitor then removes the folder.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, PipeWriter, Write},
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
};

use crate::RunError;

const LOG: &str = "daemons.log";
const STARTUP: Duration = Duration::from_secs(60);

/// The janitor's whole life: makes a folder, prints its path, and removes it when standard input closes.
pub fn janitor() -> io::Result<()> {
    let folder = tempfile::Builder::new().prefix("earnest-").tempdir()?;
    let mut log = File::create(folder.path().join(LOG))?;
    writeln!(io::stdout(), "{}", serde_json::json!({ "folder": folder.path().to_string_lossy() }))?;
    // If the log cannot be written, the wait for the end of input must still go on.
    io::copy(&mut io::stdin(), &mut log).or_else(|_| io::copy(&mut io::stdin(), &mut io::sink()))?;
    folder.close()
}

/// A scratch folder in which to run daemons.
#[derive(Debug)]
pub struct Sandbox {
    program: PathBuf,
    folder: PathBuf,
    log: PipeWriter,
    janitor: Child,
}

/// A running daemon. Dropping it kills the process.
#[derive(Debug)]
pub struct Daemon {
    child: Child,
    /// Kept apart, since waiting for a child would close it.
    _lifeline: Option<ChildStdin>,
    ready: Value,
}

async fn ready_line(child: &mut Child) -> Option<Value> {
    let mut lines = BufReader::new(child.stdout.take()?).lines();
    serde_json::from_str(&tokio::time::timeout(STARTUP, lines.next_line()).await.ok()?.ok()??).ok()
}

impl Sandbox {
    /// Makes the folder. `program` is the `earnest` binary.
    pub async fn new(program: &Path) -> Result<Self, RunError> {
        let (reader, log) = io::pipe().map_err(RunError::daemon("making a pipe"))?;
        // In a process group of its own, like the daemons, so that Ctrl-C reaches only the owner.
        let mut command = Command::new(program);
        command.arg("janitor").stdin(reader).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0);
        let mut janitor = command.spawn().map_err(RunError::daemon("starting a process"))?;
        let folder =
            ready_line(&mut janitor).await.and_then(|line| line["folder"].as_str().map(PathBuf::from));
        let folder =
            folder.ok_or("is TMPDIR writable?").map_err(RunError::daemon("making a temporary folder"))?;
        Ok(Self { program: program.into(), folder, log, janitor })
    }

    /// A path in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Writes a value into the folder as a TOML file.
    pub fn write_toml(&self, name: &str, value: &Value) -> Result<PathBuf, RunError> {
        let text = toml::to_string(value).map_err(RunError::daemon("writing a configuration"))?;
        std::fs::write(self.path(name), text).map_err(RunError::daemon("writing a configuration"))?;
        Ok(self.path(name))
    }

    /// All that the daemons have logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(LOG)).unwrap_or_default()).into()
    }

    /// The error for a daemon that has died, with the end of the log.
    pub async fn death_of(&self, what: &str) -> RunError {
        // A mark sent down the pipe comes out after whatever the dead process wrote.
        let mark = format!("{what} has ended");
        let is_flushed = writeln!(&self.log, "{mark}").is_ok();
        for _ in (0..100).take_while(|_| is_flushed && !self.log().contains(&mark)) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        RunError::Daemon { what: what.into(), why: lines[lines.len().saturating_sub(6)..].join("\n") }
    }

    /// Runs `earnest ARGS` in the folder, and waits for the line of JSON that says it is ready.
    pub async fn spawn<S: AsRef<OsStr>>(
        &self,
        what: &str,
        args: impl IntoIterator<Item = S>,
    ) -> Result<Daemon, RunError> {
        let args: Vec<OsString> = args.into_iter().map(|arg| arg.as_ref().into()).collect();
        let mut command = Command::new(&self.program);
        command
            .args(args)
            .current_dir(&self.folder)
            .env_remove("EARNEST_PASSPHRASE")
            .env("COLUMNS", "1000")
            .process_group(0)
            .kill_on_drop(true);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(self.log.try_clone().map_err(RunError::daemon(what))?);
        let mut child = command.spawn().map_err(RunError::daemon(what))?;
        match ready_line(&mut child).await {
            Some(ready) => Ok(Daemon { _lifeline: child.stdin.take(), child, ready }),
            None => Err(self.death_of(what).await),
        }
    }

    /// Waits until the folder is gone. Every [`Daemon`] must have been dropped.
    pub async fn close(self) {
        let Self { log, mut janitor, .. } = self;
        drop(log);
        // The janitor goes on alone if it takes longer.
        let _ = tokio::time::timeout(Duration::from_secs(10), janitor.wait()).await;
    }
}

impl Daemon {
    /// A field of its ready line, such as `url`.
    pub fn told(&self, field: &str) -> &str {
        self.ready[field].as_str().unwrap_or_default()
    }

    /// The `HOST:PORT` of a URL in its ready line.
    pub fn address(&self, field: &str) -> &str {
        self.told(field).rsplit("://").next().unwrap_or_default()
    }

    /// Its process id, until it has been waited for.
    pub fn pid(&self) -> Option<u32> {
        self.child.id()
    }

    /// Waits for it to exit.
    pub async fn exited(&mut self) -> Option<ExitStatus> {
        self.child.wait().await.ok()
    }

    /// Kills it with SIGKILL, and waits until it is gone.
    pub async fn kill(&mut self) {
        // It may be gone already.
        let _ = self.child.kill().await;
    }
}
