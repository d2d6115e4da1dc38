//! Child processes that are bounded in time and never outlive the harness, and the cores they get.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use tempfile::NamedTempFile;

const THIS_THREAD: Pid = Pid::from_raw(0);
const TOOL_DEADLINE: Duration = Duration::from_secs(600);

/// One core for the server and one for the load. They are the same only if there is no other.
#[derive(Clone, Copy)]
pub struct Cores {
    pub server: CpuSet,
    pub load: CpuSet,
}

impl Cores {
    pub fn available() -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let first = cores.next().context("no core to run on")?;
        let (mut server, mut load) = (CpuSet::new(), CpuSet::new());
        server.set(first)?;
        load.set(cores.next().unwrap_or(first))?;
        Ok(Self { server, load })
    }

    /// Keeps the calling thread on the load's core for the rest of its life.
    pub fn join_load(&self) -> Result<()> {
        Ok(sched_setaffinity(THIS_THREAD, &self.load)?)
    }
}

/// A child that is killed when this is dropped, or when the thread that started it ends.
pub struct Process {
    child: Child,
    name: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    #[allow(unsafe_code)]
    pub fn spawn(command: &mut Command, cores: Option<CpuSet>) -> Result<Self> {
        let name = format!("{command:?}");
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"TIDECACHE_") {
                command.env_remove(variable);
            }
        }
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        command.stdin(Stdio::null()).stdout(stdout.reopen()?).stderr(stderr.reopen()?);
        let prepare = move || {
            set_pdeathsig(Signal::SIGKILL)?;
            Ok(cores.map_or(Ok(()), |cores| sched_setaffinity(THIS_THREAD, &cores))?)
        };
        // SAFETY: `prepare` makes two system calls, and neither allocates nor takes a lock.
        let child = unsafe { command.pre_exec(prepare) }.spawn();
        let child = child.with_context(|| format!("cannot run {name}; see bench/run --help"))?;
        Ok(Self { child, name, stdout, stderr })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The standard error so far.
    pub fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&std::fs::read(&self.stderr)?).into_owned())
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} ended with {status}\n{}", self.name, self.log()?),
            None => Ok(()),
        }
    }

    /// Waits for a successful exit, and returns the standard output.
    pub fn finish(&mut self, deadline: Duration) -> Result<String> {
        let started = Instant::now();
        while started.elapsed() < deadline {
            if let Some(status) = self.child.try_wait()? {
                ensure!(status.success(), "{} ended with {status}\n{}", self.name, self.log()?);
                return Ok(std::fs::read_to_string(&self.stdout)?);
            }
            thread::sleep(Duration::from_millis(20));
        }
        bail!("{} did not end within {deadline:?}\n{:.2000}", self.name, self.log()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both calls are harmless if the process has already exited.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Polls for up to ten seconds, until `attempt` succeeds.
pub fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(_) if started.elapsed().as_secs() < 10 => thread::sleep(Duration::from_millis(10)),
            result => return result,
        }
    }
}

/// Runs a tool that must succeed, and returns its standard output.
pub fn output_of(command: &mut Command, cores: Option<CpuSet>) -> Result<String> {
    Process::spawn(command, cores)?.finish(TOOL_DEADLINE)
}
