//! What the kernel knows about the machine and about a process.

use std::fs::read_to_string;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

/// The processor time of all threads of a process.
#[derive(Clone, Copy, Default)]
pub struct CpuTime {
    /// Exact.
    pub total: Duration,
    /// Sampled by the kernel at each tick, so good only for the split of a long total.
    user_ticks: u64,
    system_ticks: u64,
}

impl CpuTime {
    pub fn of(pid: u32) -> Result<Self> {
        let total = clock_getcpuclockid(Pid::from_raw(pid.try_into()?))?.now()?.into();
        let stat = read_to_string(format!("/proc/{pid}/stat"))?;
        let after_name = stat.rsplit(") ").next().unwrap_or_default();
        let ticks = |at| -> Result<u64> {
            Ok(after_name.split(' ').nth(at).context("a short /proc/PID/stat")?.parse()?)
        };
        Ok(Self { total, user_ticks: ticks(11)?, system_ticks: ticks(12)? })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            total: self.total - earlier.total,
            user_ticks: self.user_ticks - earlier.user_ticks,
            system_ticks: self.system_ticks - earlier.system_ticks,
        }
    }

    pub fn user_share(self) -> f64 {
        self.user_ticks as f64 / (self.user_ticks + self.system_ticks) as f64
    }
}

pub fn resident_bytes(pid: u32) -> Result<usize> {
    bytes_field(&format!("/proc/{pid}/status"), "VmRSS")
}

pub fn peak_resident_bytes(pid: u32) -> Result<usize> {
    bytes_field(&format!("/proc/{pid}/status"), "VmHWM")
}

pub fn hardware() -> Result<String> {
    Ok(format!(
        "{}, {} cores, {:.0} GiB, Linux {}",
        field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into()),
        std::thread::available_parallelism()?,
        bytes_field("/proc/meminfo", "MemTotal")? as f64 / f64::from(1 << 30),
        read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    ))
}

fn bytes_field(path: &str, name: &str) -> Result<usize> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<usize>()? << 10)
}

fn field(path: &str, name: &str) -> Result<String> {
    read_to_string(path)?
        .lines()
        .find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1.trim().to_owned()))
        .with_context(|| format!("no {name} in {path}"))
}
