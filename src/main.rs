//! The `tidecache` program.

fn main() -> std::process::ExitCode {
    tidecache::cli::main()
}
