//! What clap does not know of the command line: memcached's abbreviations, and words that are no flag.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{ArgMatches, Command};

use super::memcached;
use crate::config::value::did_you_mean;

/// Parses the program's arguments, of which the first is its name.
pub(super) fn parse(
    mut command: Command,
    mut words: Vec<OsString>,
) -> Result<ArgMatches, clap::Error> {
    let first = words.get(1).map(|word| word.to_string_lossy().into_owned()).unwrap_or_default();
    let is_server = command.find_subcommand(&first).is_none();
    if is_server && let Some(fix) = meant_as_command(&command, &first, words.len() == 2) {
        let problem = format!("there is no command `{first}`; {fix}");
        return Err(command.error(ErrorKind::InvalidSubcommand, problem));
    }
    loop {
        let mut error = match command.try_get_matches_from_mut(&words) {
            Ok(matches) => return refuse_late_command(&mut command, matches),
            Err(error) => error,
        };
        // clap would advise `--` before an unknown flag, which only makes it a stray word.
        error.remove(ContextKind::Suggested);
        let unknown = error.get(ContextKind::InvalidArg).map(ToString::to_string);
        let unknown = unknown.filter(|_| is_server && error.kind() == ErrorKind::UnknownArgument);
        let Some(start) = unknown.as_deref().and_then(|it| it.strip_prefix("--")) else {
            return Err(error);
        };
        if expand(&mut words, start) {
            continue;
        }
        let longs = command.get_arguments().filter_map(|it| it.get_long());
        let meant: Vec<_> =
            longs.filter(|it| it.starts_with(start)).map(|it| format!("--{it}")).collect();
        if !meant.is_empty() {
            error.insert(ContextKind::SuggestedArg, ContextValue::Strings(meant));
        }
        return Err(error);
    }
}

/// Spells out the flag `--start` if it fits only one of memcached's flags, though several of ours.
fn expand(words: &mut [OsString], start: &str) -> bool {
    let fitting: Vec<_> = memcached::long_flags().filter(|it| it.starts_with(start)).collect();
    let [long] = &fitting[..] else { return false };
    words.iter_mut().any(|word| {
        let rest = word.to_str().and_then(|it| it.strip_prefix("--")?.strip_prefix(start));
        let rest = rest.filter(|rest| long != start && (rest.is_empty() || rest.starts_with('=')));
        rest.map(|rest| format!("--{long}{rest}")).map(|whole| *word = whole.into()).is_some()
    })
}

/// The fix, if a first word was more likely meant as a command than left over from a script.
fn meant_as_command(command: &Command, word: &str, is_alone: bool) -> Option<String> {
    let is_name = word.starts_with(char::is_alphabetic)
        && word.chars().all(|letter| letter.is_alphabetic() || letter == '-');
    // A container's arguments often start with the program's name.
    if !is_name || ["memcache", "memcached", "tidecache"].contains(&word) {
        return None;
    }
    let parent = command.get_subcommands().find(|it| it.find_subcommand(word).is_some());
    let in_parent = parent.map(|parent| format!("did you mean `{} {word}`?", parent.get_name()));
    let names = command.get_subcommands().map(Command::get_name);
    in_parent
        .or_else(|| {
            ["help", "version"].contains(&word).then(|| format!("did you mean `--{word}`?"))
        })
        .or_else(|| did_you_mean(word, names))
        .or_else(|| {
            is_alone.then(|| "the server needs none, and `tidecache -h` lists them".to_owned())
        })
}

/// A command after a flag would otherwise be ignored, and a server started in its place.
fn refuse_late_command(
    command: &mut Command,
    matches: ArgMatches,
) -> Result<ArgMatches, clap::Error> {
    let late =
        super::flags::stray_words(&matches).find(|it| command.find_subcommand(&**it).is_some());
    match late.map(|name| format!("the command `{name}` must come first, before any flag")) {
        Some(problem) => Err(command.error(ErrorKind::InvalidSubcommand, problem)),
        None => Ok(matches),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<ArgMatches, String> {
        let words = ["tidecache"].into_iter().chain(line.split(' ')).map(Into::into);
        parse(crate::cli::command(), words.collect()).map_err(|error| error.to_string())
    }

    #[test]
    fn what_is_short_enough_for_memcached_is_short_enough_here() {
        let matches = parsed("--po 9 --co=10 --a users --n 1").unwrap();
        let values = ["port", "conn_limit", "auth_file", "napi-ids"];
        let values = values.map(|id| matches.get_one::<String>(id).unwrap().as_str());
        assert_eq!(values, ["9", "10", "users", "1"]);
        let error = parsed("--memory 1024").unwrap_err();
        assert!(error.contains("'--memory-limit', '--memory-file'"), "{error}");
    }

    #[test]
    fn a_mistyped_command_starts_no_server() {
        for (line, fix) in [
            ("admn --url u status", "did you mean `admin`?"),
            ("smi trace.csv", "did you mean `sim`?"),
            ("status --url u", "did you mean `admin status`?"),
            ("version", "did you mean `--version`?"),
            ("stop", "`tidecache -h` lists them"),
            ("-v admin status", "`admin` must come first"),
        ] {
            let error = parsed(line).unwrap_err();
            assert!(error.contains(fix), "{line}: {error}");
        }
        for line in ["memcached", "/usr/bin/memcached -m 8", "start -m 8", "-m 8 status"] {
            assert_eq!(parsed(line).unwrap().subcommand_name(), None, "{line}");
        }
    }
}
