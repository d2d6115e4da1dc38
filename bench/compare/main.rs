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
use crate::support::Bench;

fn main() -> Result<ExitCode> {
    let bench = Bench::new(Options::parse())?;
    let setup = bench.describe()?;
    println!("{setup}");

    let chosen = &bench.options.parts;
    let mut code = ExitCode::SUCCESS;
    for part in
        PARTS.iter().filter(|it| chosen.is_empty() || chosen.iter().any(|n| it.answers_to(n)))
    {
        eprintln!("{}: {}", part.name, part.about);
        let folder = bench.out_folder();
        match (part.run)(&bench).and_then(|it| it.save(&folder, part.name, &setup)) {
            Ok(table) => println!("{table}"),
            Err(error) => {
                eprintln!("{} failed: {error:#}", part.name);
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}
