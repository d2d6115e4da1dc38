//! The longest that a request waits while the index grows, items expire, and a flush is cleared up.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::support::client::Client;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings};
use crate::support::{Bench, MIB};

const VALUE_BYTES: usize = 100;
/// One write in this many is short-lived.
const EXPIRING_ONE_IN: u64 = 10;
const PROBE_GAP: Duration = Duration::from_micros(200);

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, megabytes) = ("Stalls", bench.scale(4096, 16));
    let span = Duration::from_millis(bench.scale(10_000, 300));
    let ttl = bench.scale(5, 1);
    let server = Server::start(bench, Program::Tidecache, Settings::with_memory(megabytes))?;
    let mut writer = Writer { client: server.client()?, written: 0, ttl };

    let mut table = Table::new(&["Phase", "Seconds", "Writes", "Probes", "p99.9 ms", "Maximum ms"]);
    let mut bars = Bars::new(&["p99.9", "maximum"]);
    let mut phase = |name: &str, work: &(dyn Fn(&mut Writer) -> Result<()> + Sync)| {
        let (started, written_before) = (Instant::now(), writer.written);
        let waits = probe_during(bench, &server, || work(&mut writer))?;
        let ms = |at: usize| waits[at].as_secs_f64() * 1e3;
        let (tail, most) = (ms(waits.len() * 999 / 1000), ms(waits.len() - 1));
        table.row(&[
            name.to_owned(),
            format!("{:.1}", started.elapsed().as_secs_f64()),
            whole((writer.written - written_before) as f64),
            whole(waits.len() as f64),
            format!("{tail:.2}"),
            format!("{most:.2}"),
        ]);
        bars.row(name, &[tail, most]);
        anyhow::Ok(started.elapsed())
    };
    let filling = phase("filling", &|writer| writer.write_until_full(megabytes))?;
    phase("full", &|writer| writer.write_for(span))?;
    // The slowest of more reads is slower, so the two phases that are compared are equally long.
    phase("idle (noise floor)", &|_| {
        thread::sleep(filling);
        Ok(())
    })?;
    phase("flush_all", &|writer| {
        writer.client.flush_all()?;
        writer.write_for(span)
    })?;

    let method = format!(
        "tidecache with `-m {megabytes} -t 1`. One connection writes new {VALUE_BYTES}-byte values \
         without pause, one in {EXPIRING_ONE_IN} with a lifetime of {ttl} s, and goes on after \
         `flush_all`. Another times single reads, {PROBE_GAP:?} apart. The two share a core, and \
         a read also waits for the batch of writes ahead of it. The server is idle for as long as \
         it took to fill."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Wait for one read (ms)") })
}

struct Writer {
    client: Client,
    written: u64,
    ttl: u32,
}

impl Writer {
    fn write_some(&mut self) -> Result<()> {
        for turn in 0..EXPIRING_ONE_IN {
            let ids = self.written..self.written + 200;
            self.written = ids.end;
            self.client.fill(ids, VALUE_BYTES, if turn == 0 { self.ttl } else { 0 })?;
        }
        Ok(())
    }

    fn write_for(&mut self, span: Duration) -> Result<()> {
        let started = Instant::now();
        while started.elapsed() < span {
            self.write_some()?;
        }
        Ok(())
    }

    fn write_until_full(&mut self, megabytes: usize) -> Result<()> {
        let most = (2 * megabytes * MIB / VALUE_BYTES) as u64;
        while self.client.stats()?.get("evictions")? == 0 {
            ensure!(self.written < most, "nothing was evicted after twice the limit was written");
            (0..10).try_for_each(|_| self.write_some())?;
        }
        Ok(())
    }
}

/// Times single reads for as long as `work` runs. Returns at least one wait, in ascending order.
fn probe_during(
    bench: &Bench,
    server: &Server,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Vec<Duration>> {
    let mut client = server.client()?;
    thread::scope(|scope| {
        let prober = scope.spawn(|| {
            bench.cores.join_load()?;
            let worker = scope.spawn(work);
            let mut waits = Vec::new();
            while waits.is_empty() || !worker.is_finished() {
                let started = Instant::now();
                client.get(0..1, VALUE_BYTES)?;
                waits.push(started.elapsed());
                thread::sleep(PROBE_GAP);
            }
            worker.join().expect("the writer panicked")?;
            waits.sort_unstable();
            Ok(waits)
        });
        prober.join().expect("the probe panicked")
    })
}
