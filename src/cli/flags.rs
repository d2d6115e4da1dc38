//! The server's flags, read as memcached's getopt reads them.

use std::borrow::Cow;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, value_parser};

use super::{memcached, numbers};
use crate::config::draft::Assignment;
use crate::config::settings::{self, Form, Setting};
use crate::config::{ConfigError, value};

// memcached's test harness searches `-h` for the names of features, so refused flags stay out of it.
pub(super) const AFTER_HELP: &str = "\
A setting such as --conn-limit is also the variable TIDECACHE_CONN_LIMIT and the key conn_limit in the \
config file. Flags beat variables, which beat the file.

Flags and -o options that tune memcached's internals are accepted and have no effect.";

/// What the command line asks for.
pub(super) struct Flags {
    pub config_file: Option<PathBuf>,
    pub assignments: Vec<Assignment>,
    /// What applies only if no flag, variable or file says otherwise.
    pub fallbacks: Vec<Assignment>,
    pub warnings: Vec<String>,
}

pub(super) fn arguments() -> Vec<Arg> {
    let config = with_value(Arg::new("config").long("config"), "FILE")
        .value_parser(value_parser!(PathBuf))
        .help("Read settings from this TOML file");
    let mut arguments = vec![config];
    arguments.extend(settings::all().map(setting_argument));
    arguments.extend(memcached::FLAGS.iter().map(|flag| {
        let arg = Arg::new(flag.long).short(flag.short).long(flag.long).hide(true);
        let arg = if flag.long == "napi-ids" { arg.alias("napi_ids") } else { arg };
        if flag.takes_value { with_value(arg, "VALUE") } else { without_value(arg) }
    }));
    arguments.extend([
        with_value(Arg::new("extended").short('o').long("extended"), "OPTIONS")
            .help("memcached's extended options, such as idle_timeout=60"),
        Arg::new("stray")
            .action(ArgAction::Append)
            .value_parser(value_parser!(OsString))
            .hide(true),
    ]);
    arguments
}

fn setting_argument(setting: &Setting) -> Arg {
    let help = match setting.key {
        "policy" => {
            let names: Vec<_> = crate::policy::names().collect();
            format!("{} [one of: {}]", setting.help, names.join(", "))
        }
        _ => setting.help.to_owned(),
    };
    let arg = Arg::new(setting.key).short(setting.short).long(setting.long()).help(help);
    match setting.form {
        Form::Switch => without_value(arg),
        Form::Count => arg
            .action(ArgAction::Append)
            .value_name("N")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value(""),
        Form::Value(name) | Form::List(name) => with_value(arg, name),
    }
}

fn with_value(arg: Arg, name: &'static str) -> Arg {
    arg.action(ArgAction::Append).value_name(name).allow_hyphen_values(true)
}

fn without_value(arg: Arg) -> Arg {
    arg.action(ArgAction::Append).num_args(0).default_missing_value("true")
}

/// Each value given to the flag `id`, with its position on the command line.
fn occurrences<'a>(matches: &'a ArgMatches, id: &str) -> impl Iterator<Item = (usize, &'a str)> {
    let positions = matches.indices_of(id).into_iter().flatten();
    let values = matches.get_many::<String>(id).into_iter().flatten();
    positions.zip(values.map(|value| value.trim()))
}

/// The options of every `-o` as position, name and value.
fn options(matches: &ArgMatches) -> impl Iterator<Item = (usize, &str, &str)> {
    occurrences(matches, "extended").flat_map(|(position, list)| {
        list.split(',').map(str::trim).filter(|option| !option.is_empty()).map(move |option| {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            (position, name, value)
        })
    })
}

/// The words that are neither a flag nor a flag's value.
pub(super) fn stray_words(matches: &ArgMatches) -> impl Iterator<Item = Cow<'_, str>> {
    let words = matches.get_many::<OsString>("stray").into_iter().flatten();
    // A unit file's unset `${OPTIONS}` arrives as an empty argument, which is harmless.
    words.map(|word| word.to_string_lossy()).filter(|word| !word.trim().is_empty())
}

pub(super) fn read(matches: &ArgMatches) -> Result<Flags, ConfigError> {
    let mut warnings = Vec::new();
    for word in stray_words(matches) {
        let word = word.escape_debug();
        warnings
            .push(format!("`{word}` is ignored, since it is neither a flag nor a flag's value"));
    }
    let mut assignments: Vec<_> =
        settings::all().filter_map(|it| assignment(matches, it)).collect();
    for given in &mut assignments {
        if let Some(read) = numbers::as_memcached_reads(given) {
            let (origin, text) = (&given.origin, given.text.escape_debug());
            warnings
                .push(format!("{origin}: `{text}` is read as {read}; write that if you mean it"));
            given.text = read;
        }
        if let Some(megabytes) = numbers::more_memory_in_memcached(given) {
            let (origin, text) = (&given.origin, given.text.escape_debug());
            warnings.push(format!(
                "{origin}: the unit of `{text}` counts here, but memcached would take {megabytes} \
                 MiB; write {megabytes} if you mean that"
            ));
        }
    }
    let unused = without_effect(matches)?;
    if !unused.is_empty() {
        warnings.push(format!("these memcached options have no effect: {}", unused.join(", ")));
    }
    let mut fallbacks = Vec::new();
    let udp = assignments.iter().find(|given| given.setting.key == "udp_port");
    if let Some(Assignment { text, .. }) = udp.filter(|given| given.text.parse() != Ok(0)) {
        // With no -p, memcached puts TCP on the UDP port, and that is where its clients look.
        let tcp = |setting| Assignment { setting, text: text.to_owned(), origin: "-U".to_owned() };
        fallbacks.extend(settings::find("port").map(tcp));
    }
    let config_file = matches.get_many("config").and_then(Iterator::last).cloned();
    Ok(Flags { config_file, assignments, fallbacks, warnings })
}

/// memcached ignores its `-o ssl_*` options without `-Z`, so here they are dropped, with this warning.
pub(super) fn drop_unused_tls_options(assignments: &mut Vec<Assignment>) -> Option<String> {
    let switches = ["enable_ssl", "cluster_tls", "http_tls"];
    let is_on = |key| {
        let last = assignments.iter().rfind(|given| given.setting.key == key);
        last.is_some_and(|given| value::switch(given.text.trim()) != Ok(false))
    };
    if switches.into_iter().any(is_on) {
        return None;
    }
    let idle = assignments.extract_if(.., |given| given.origin.starts_with("-o ssl_"));
    let names = idle.map(|given| given.origin).collect::<Vec<_>>().join(", ");
    (!names.is_empty())
        .then(|| format!("TLS is off, so these have no effect: {names}; -Z turns it on"))
}

/// The one value that all of a setting's flags come to.
fn assignment(matches: &ArgMatches, setting: &'static Setting) -> Option<Assignment> {
    let flag = match setting.short {
        Some(short) => format!("-{short}/--{}", setting.long()),
        None => format!("--{}", setting.long()),
    };
    let as_flags = occurrences(matches, setting.key).map(|(at, text)| (at, text, flag.clone()));
    let as_options = options(matches).filter(|(_, name, _)| *name == setting.key);
    let as_options = as_options.map(|(at, name, text)| (at, text, format!("-o {name}")));
    let mut given: Vec<_> = as_flags.chain(as_options).collect();
    given.sort_by_key(|(position, ..)| *position);

    let (_, last, origin) = given.last()?.clone();
    let texts = given.iter().map(|(_, text, _)| *text);
    let text = match setting.form {
        Form::List(_) => texts.collect::<Vec<_>>().join(","),
        Form::Count if last.is_empty() => texts.count().to_string(),
        _ => last.to_owned(),
    };
    Some(Assignment { setting, text, origin })
}

/// Names the flags and options that were given and do nothing, or refuses one that must not be lost.
fn without_effect(matches: &ArgMatches) -> Result<Vec<String>, ConfigError> {
    let flags = memcached::FLAGS.iter().filter(|flag| matches.contains_id(flag.long));
    let mut names: Vec<_> = flags.map(|flag| format!("-{}/--{}", flag.short, flag.long)).collect();
    for (_, option, _) in options(matches).filter(|it| !memcached::SETTING_OPTIONS.contains(&it.1))
    {
        let name = format!("-o {option}");
        memcached::check_ignorable(option).map_err(|problem| ConfigError::at(&name, problem))?;
        if !names.contains(&name) {
            names.push(name);
        }
    }
    Ok(names)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cli::command;
    use crate::config::draft::build;
    use crate::config::process::Process;
    use crate::config::{Config, Protocol};

    fn try_start(args: &[&str]) -> Result<(Config, Process, Vec<String>), ConfigError> {
        let mut flags = read(&command().no_binary_name(true).try_get_matches_from(args).unwrap())?;
        let mut assignments: Vec<_> =
            flags.fallbacks.into_iter().chain(flags.assignments).collect();
        flags.warnings.extend(drop_unused_tls_options(&mut assignments));
        build(&assignments).map(|(config, process)| (config, process, flags.warnings))
    }

    fn words(line: &str) -> Vec<&str> {
        line.split_whitespace().collect()
    }

    fn config(line: &str) -> Config {
        try_start(&words(line)).unwrap().0
    }

    fn addresses(line: &str) -> Vec<String> {
        config(line).listen.iter().map(|listen| listen.address.to_string()).collect()
    }

    #[test]
    fn short_and_long_flags_reach_their_fields() {
        let expected = Config {
            listen: vec![],
            unix_socket: Some("/run/cache".into()),
            unix_mode: 0o770,
            protocol: Protocol::Binary,
            backlog: 9,
            max_connections: 10,
            idle_timeout: Some(Duration::from_secs(3)),
            batches_per_turn: 5,
            threads: 7,
            memory_bytes: 128 << 20,
            max_item_bytes: 512 << 10,
            evictions: false,
            policy: "lru".into(),
            cas: false,
            allow_flush: false,
            allow_shutdown: true,
            allow_dump: false,
            detail_delimiter: b'-',
            detail: true,
            verbosity: 2,
            http_listen: Some(([127, 0, 0, 1], 9150).into()),
            ..Config::default()
        };
        let process = || Process {
            daemon: true,
            pid_file: Some("pid".into()),
            user: Some("cache".into()),
            lock_memory: true,
            core_dumps: true,
        };
        for line in [
            "-s /run/cache -a 0770 -Bbinary -b9 -c 10 -oidle_timeout=3 -R5 -t7 -I 512k -MCFAXvvm128 \
             -D - -dkr -P pid -u cache -U 0 --policy lru --http-listen 127.0.0.1:9150",
            "--unix-socket=/run/cache --unix-mask 770 --protocol=binary --listen-backlog=9 --conn=10 \
             --extended=idle_timeout=3 --max-reqs-per-event=5 --threads=7 --max-item-size=524288 \
             --disable-evictions --disable-cas --disable-flush-all --enable-shutdown --disable-dumping \
             --verbose=2 --memory-limit=128 --detail-delimiter=- --daemon --lock-memory --enable-coredumps \
             --pidfile=pid --user=cache --udp-port=0 --policy=lru --http-listen=127.0.0.1:9150",
        ] {
            assert_eq!(try_start(&words(line)).unwrap(), (expected.clone(), process(), vec![]));
        }
        assert_eq!(try_start(&[]).unwrap(), Default::default());
    }

    #[test]
    fn container_and_unit_file_quoting_is_understood() {
        assert_eq!(try_start(&["-m 128", "", "-t 3"]).unwrap().0, config("-m128 -t3"));
    }

    #[test]
    fn the_last_flag_wins_but_listeners_and_options_add_up() {
        assert_eq!(config("-m junk -m 8 -M -M"), config("-m 8 -M"));
        assert_eq!(
            config("--idle-timeout 1 -o idle_timeout=2 -o modern"),
            config("--idle-timeout 2")
        );
        assert_eq!(config("-o idle_timeout=2 --idle-timeout 0"), Config::default());
        assert_eq!(addresses("-l ::1 -l 127.0.0.1:0,::1 -p 9"), ["[::1]:9", "127.0.0.1:0"]);
        assert_eq!(["-v", "-v -v", "-vvv"].map(|line| config(line).verbosity), [1, 2, 2]);
    }

    #[test]
    fn ports_mean_what_they_mean_to_memcached() {
        assert_eq!(addresses("-p 9"), ["127.0.0.1:9"]);
        assert_eq!(addresses("-p -1"), ["127.0.0.1:0"]);
        assert_eq!(addresses("-l 127.0.0.1:-1"), ["127.0.0.1:0"]);
        assert_eq!(addresses("-U 8"), ["127.0.0.1:8"]);
        assert_eq!(addresses("-p 9 -U 8"), ["127.0.0.1:9"]);
        assert_eq!(addresses("-s sock -l 127.0.0.1 -p 9"), [""; 0]);
    }

    #[test]
    fn the_default_item_size_shrinks_to_fit() {
        let sizes = ["-m 1", "-m 2", "-m 4", "-m 16t"].map(|line| config(line).max_item_bytes);
        assert_eq!(sizes, [512 << 10, 1 << 20, 2 << 20, 2 << 20]);
    }

    #[test]
    fn tuning_is_named_in_one_warning() {
        let line = "-f 1.1 -L -o modern,hashpower=20, -o modern";
        assert_eq!(
            try_start(&words(line)).unwrap().2,
            ["these memcached options have no effect: \
                 -f/--slab-growth-factor, -L/--enable-largepages, -o modern, -o hashpower"]
        );
    }

    #[test]
    fn a_slip_that_memcached_starts_with_is_read_alike_and_warned_of() {
        for (slip, meant, warning) in [
            ("-m 819.2", "-m 819", "`819.2` is read as 819"),
            ("-m 64,", "-m 64", "`64,` is read as 64"),
            ("-m 2048k", "-m 2", "memcached would take 2048 MiB"),
            ("-c 10k", "-c 10", "`10k` is read as 10"),
            ("-t 2.0", "-t 2", "`2.0` is read as 2"),
            ("-t 300", "-t 256", "`300` is read as 256"),
            ("-R 40x", "-R 40", "`40x` is read as 40"),
            ("-b -1", "-b 2147483647", "`-1` is read as 2147483647"),
            ("-p 9,10", "-p 9", "`9,10` is read as 9"),
            ("-U off", "-U 0", "`off` is read as 0"),
            ("-U 8/udp", "-U 8", "`8/udp` is read as 8"),
            ("-I 1048576.0", "-I 1m", "is read as 1048576"),
            ("-I 4_m", "-I 4m", "is read as 4194304"),
            ("-a 1777", "-a 777", "`1777` is read as 777"),
            ("-a 0660;", "-a 660", "`0660;` is read as 660"),
            ("-D ::", "-D :", "`::` is read as :"),
            ("--verbose=yes", "-v", "`yes` is read as 1"),
            ("-o idle_timeout=1.5", "-o idle_timeout=1", "`1.5` is read as 1"),
            ("-o idle_timeout=-1", "", "`-1` is read as 0"),
            ("-o idle_timeout=", "", "`` is read as 0"),
            ("-m 64 128 -M", "-m 64 -M", "`128` is ignored"),
            ("-M -- -C", "-M", "`-C` is ignored"),
            ("-o ssl_key=k,ssl_verify_mode=2", "", "TLS is off"),
        ] {
            let (read, _, warnings) = try_start(&words(slip)).unwrap();
            assert_eq!(read, config(meant), "{slip}");
            assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{warnings:?}");
        }
        let in_one_word = try_start(&["-m 128 -c 5", "-U", "", "-l", "::1", "-l", ""]).unwrap().0;
        assert_eq!(in_one_word, config("-m 128 -l ::1"));
    }

    #[test]
    fn a_unit_that_gives_no_less_memory_than_in_memcached_is_not_warned_of() {
        for size in ["64", "64m", "4g", "1.5g"] {
            assert_eq!(try_start(&["-m", size, "-I", "512k"]).unwrap().2, [""; 0], "{size}");
        }
    }

    #[test]
    fn refusals_name_the_flag_and_the_reason() {
        for (line, start) in [
            ("-S", "-S/--enable-sasl: this needs a file"),
            ("--auth-file /nowhere", "-Y/--auth-file: cannot read /nowhere"),
            ("-Z", "-Z/--enable-ssl: this needs ssl_chain_cert"),
            ("--ssl-key k", "--ssl-key: this needs -Z"),
            ("-o ext_path=file:1G", "-o ext_path: tidecache keeps no items on disk"),
            ("-o proxy_config=a.lua", "-o proxy_config: tidecache has no Lua proxy"),
            ("-o drop_privileges", "-o drop_privileges: tidecache does not filter"),
            (
                "-o idle_timout=3",
                "-o idle_timout: there is no such option; did you mean `idle_timeout`?",
            ),
            ("-m 1,024", "-m/--memory-limit: `1,024` is not a size"),
            ("-t many", "-t/--threads: `many` is not a whole number"),
            ("-c 99999999999x", "-c/--conn-limit: `99999999999x` is not a whole number"),
            ("-o threads=3", "-o threads: there is no such option"),
            ("-c -1", "-c/--conn-limit: `-1` is not a whole number"),
            ("-m 0", "-m/--memory-limit: the memory limit must be 1 MiB to 16 TiB"),
            ("-m 2 -I 2m", "-I/--max-item-size: an item of 2 MiB is more than half"),
            ("-p 0 -l 127.0.0.1:9", "-p/--port: there is nothing to listen on"),
        ] {
            let error = try_start(&words(line)).unwrap_err().to_string();
            assert!(error.starts_with(start), "{line}: {error}");
        }
    }

    #[test]
    fn help_advertises_only_what_works() {
        let help = command().render_help().to_string().to_lowercase();
        assert!(help.contains("unix-socket"));
        for feature in ["ext_path", "proxy_config", "no_drop_privileges"] {
            assert!(!help.contains(feature), "{feature}");
        }
    }
}
