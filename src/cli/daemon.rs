//! Goes into the background.
//!
//! The parent stays until the child is serving or has failed, and the child keeps the terminal
//! until then. So whoever starts a daemon sees its start-up errors, and can trust a zero status.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process::ExitCode;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use super::EXIT_SYSTEM;

pub(super) enum Side {
    /// With the status to exit with.
    Parent(ExitCode),
    Child(Starter),
}

/// The child's hold on its waiting parent. Dropped unreleased, the parent takes the child's status.
pub(super) struct Starter(PipeWriter);

/// Must be called before any thread starts.
pub(super) fn fork() -> io::Result<Side> {
    let (mut ready, starter) = io::pipe()?;
    #[allow(unsafe_code)]
    // SAFETY: the process has one thread, so the child inherits no lock that another thread holds.
    let forked = unsafe { unistd::fork() }?;
    let ForkResult::Parent { child } = forked else {
        unistd::setsid()?;
        return Ok(Side::Child(Starter(starter)));
    };
    drop(starter);
    if ready.read_exact(&mut [0]).is_ok() {
        return Ok(Side::Parent(ExitCode::SUCCESS));
    }
    let status = match waitpid(child, None)? {
        WaitStatus::Exited(_, status) => u8::try_from(status).unwrap_or(EXIT_SYSTEM),
        WaitStatus::Signaled(_, signal, _) => {
            return Err(io::Error::other(format!("{signal} ended it")));
        }
        _ => EXIT_SYSTEM,
    };
    Ok(Side::Parent(status.into()))
}

impl Starter {
    /// Lets go of the terminal and the working directory, and tells the parent that all is well.
    pub(super) fn release(mut self, keep_stderr: bool, keep_directory: bool) -> io::Result<()> {
        if !keep_directory {
            std::env::set_current_dir("/")?;
        }
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        if !keep_stderr {
            unistd::dup2_stderr(&null)?;
        }
        // A parent that was killed while it waited is no reason to stop serving.
        let _ = self.0.write_all(&[0]);
        Ok(())
    }
}
