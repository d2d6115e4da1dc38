//! Measures tidecache beside memcached. `bench/run` builds and starts it.
//!
//! To add a part, write one file in `parts` and add one line to `PARTS`.

mod options;
mod parts;
mod support;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::options::Options;
use crate::parts::PARTS;
use crate::support::steal::Ticks;
use crate::support::{Bench, no_work};

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    if let Some(port) = options.no_work_port {
        return no_work::serve(port).map(|()| ExitCode::SUCCESS);
    }
    let bench = Bench::new(options)?;
    let setup = bench.describe()?;
    println!("{setup}");

    let chosen = &bench.options.parts;
    let mut code = ExitCode::SUCCESS;
    for part in
        PARTS.iter().filter(|it| chosen.is_empty() || chosen.iter().any(|n| it.answers_to(n)))
    {
        eprintln!("{}: {}", part.name, part.about);
        let (folder, before) = (bench.out_folder(), Ticks::now()?);
        let report = (part.run)(&bench);
        let steal = bench.steal.summary(Ticks::now()?.percent_stolen_since(&before));
        match report.and_then(|it| it.save(&folder, part.name, &format!("{setup}{steal}"))) {
            Ok(table) => println!("{table}\n{steal}"),
            Err(error) => {
                eprintln!("{} failed: {error:#}", part.name);
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}
