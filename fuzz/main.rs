//! Runs one of the library's fuzz targets under libFuzzer. `scripts/fuzz` builds and starts it.

#![no_main]

use std::sync::LazyLock;

use tidecache::testkit::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.into_iter().find(|it| it.name == name).unwrap_or_else(|| {
        eprintln!("the targets are: {}", TARGETS.map(|it| it.name).join(" "));
        std::process::exit(64)
    })
});

/// The working directory is the corpus.
fn plant_seeds() {
    for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
        std::fs::write(format!("seed-{number}"), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| (TARGET.run)(input));
