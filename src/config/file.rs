//! Settings from a TOML file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::ConfigError;
use super::draft::Assignment;
use super::origins::{CLOSE_ORIGIN, OPEN_ORIGIN, ORIGIN_ROWS};
use super::settings::{self, Form, MILLISECONDS, Setting};
use super::validate::Checked;
use super::value::{MIB, Size, did_you_mean};
use crate::base::{MAX_ORIGINS, text_file};

const MAX_TEXT_BYTES: u64 = MIB;

/// The config file's tables, whose keys are those of the rows without the table's name.
const TABLES: [&str; 2] = ["copies", "cooperative"];

pub(crate) fn read(path: &Path) -> Result<Vec<Assignment>, ConfigError> {
    let name = path.display().to_string();
    let bytes = File::open(path)
        .and_then(read_bounded)
        .map_err(|error| ConfigError::at(&name, format!("cannot read the config file: {error}")))?;
    parse(&name, &bytes)
}

pub(super) fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    text_file::decode(source)?.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        return Err(io::Error::other(format!("it is larger than {}", Size(MAX_TEXT_BYTES))));
    }
    Ok(bytes)
}

pub(super) fn parse(name: &str, bytes: &[u8]) -> Result<Vec<Assignment>, ConfigError> {
    let text = str::from_utf8(bytes).map_err(|error| {
        let origin = format!("{name}:{}", line_at(bytes, error.valid_up_to()));
        ConfigError::at(&origin, "this line is not UTF-8; save the file as UTF-8")
    })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let table = DeTable::parse(&text).map_err(|error| syntax_error(name, &text, &error))?;

    let mut reader = Reader { name, text: &text, assignments: Vec::new() };
    for (place, key, value) in reader.entries(table.get_ref()) {
        match settings::find(key) {
            Some(setting) => reader.assign(setting, &place, value)?,
            None if key == "origins" => reader.origins(&place, value)?,
            None if TABLES.contains(&key) => reader.table(&place, key, value)?,
            None => return Err(ConfigError::at(&place, unknown(key, value))),
        }
    }
    Ok(reader.assignments)
}

struct Reader<'a> {
    name: &'a str,
    text: &'a str,
    assignments: Vec<Assignment>,
}

impl Reader<'_> {
    /// Each key of `table` in the order written, with its file and line, and its value.
    fn entries<'a>(&self, table: &'a DeTable<'a>) -> Vec<(String, &'a str, &'a DeValue<'a>)> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let placed = entries.into_iter().map(|(key, value)| {
            let line = line_at(self.text.as_bytes(), key.span().start);
            (format!("{}:{line}", self.name), &**key.get_ref(), value.get_ref())
        });
        placed.collect()
    }

    /// The key `scheme` of the table `copies` is the setting `copies_scheme`.
    fn table(&mut self, place: &str, name: &str, table: &DeValue<'_>) -> Checked {
        let keys = settings::all().filter_map(|it| it.key.strip_prefix(name)?.strip_prefix('_'));
        let keys: Vec<_> = keys.collect();
        let misshapen =
            || ConfigError::at(place, format!("write [{name}], and under it {} = ...", keys[0]));
        for (place, key, value) in self.entries(table.as_table().ok_or_else(misshapen)?) {
            let unknown = || {
                let short = key.strip_prefix(&format!("{name}_"));
                let fix = fix_in_table(short.unwrap_or(key), &keys, &format!("[{name}]"));
                let key = key.escape_debug();
                ConfigError::at(&place, format!("[{name}] has no setting `{key}`; {fix}"))
            };
            let setting = settings::find(&format!("{name}_{key}")).ok_or_else(unknown)?;
            self.assign(setting, &place, value)?;
        }
        Ok(())
    }

    fn origins(&mut self, place: &str, origins: &DeValue<'_>) -> Checked {
        let misshapen =
            |place: &str| ConfigError::at(place, "give each origin a table, like [origins.tokyo]");
        let origins = origins.as_table().ok_or_else(|| misshapen(place))?;
        for (number, (place, name, table)) in self.entries(origins).into_iter().enumerate() {
            if number == MAX_ORIGINS {
                return Err(ConfigError::at(&place, format!("at most {MAX_ORIGINS} origins fit")));
            }
            let origin = format!("{place}: origins.{}", name.escape_debug());
            let edge = |setting| Assignment { setting, text: name.into(), origin: origin.clone() };
            self.assignments.push(edge(&OPEN_ORIGIN));
            let table = table.as_table().ok_or_else(|| misshapen(&place))?;
            for (place, key, value) in self.entries(table) {
                let setting = ORIGIN_ROWS.iter().find(|setting| setting.key == key);
                let unknown = || ConfigError::at(&place, unknown_in_origin(key, value));
                self.assign(setting.ok_or_else(unknown)?, &place, value)?;
            }
            self.assignments.push(edge(&CLOSE_ORIGIN));
        }
        Ok(())
    }

    fn assign(&mut self, setting: &'static Setting, place: &str, value: &DeValue<'_>) -> Checked {
        let origin = format!("{place}: {}", setting.key);
        let text = text_of(setting, value).map_err(|problem| ConfigError::at(&origin, problem))?;
        self.assignments.push(Assignment { setting, text, origin });
        Ok(())
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// The value as a flag or a variable would spell it.
fn text_of(setting: &Setting, value: &DeValue<'_>) -> Result<String, String> {
    match (value, setting.form) {
        (DeValue::String(text), _) => Ok(text.to_string()),
        (DeValue::Integer(number), _) => Ok(number.to_string()),
        (DeValue::Float(number), MILLISECONDS) => Ok(number.to_string()),
        (DeValue::Float(_), _) => Err("write a whole number, or text in quotes".to_owned()),
        (DeValue::Boolean(on), Form::Switch) => Ok(on.to_string()),
        (DeValue::Boolean(on), Form::Count) => Ok(u8::from(*on).to_string()),
        (DeValue::Array(items), Form::List(_)) => {
            let texts = items.iter().map(|item| text_of(setting, item.get_ref()));
            let texts = texts.collect::<Result<Vec<_>, _>>()?;
            match texts.iter().any(|it| it.contains(',') || it.trim().is_empty()) {
                true => Err("an entry may not be empty, or hold a comma".to_owned()),
                false => Ok(texts.join(",")),
            }
        }
        (_, form) => {
            let expected = match form {
                Form::Switch => "true or false",
                Form::Count => "a number",
                Form::Value(_) => "one number or quoted string",
                Form::List(_) => "a quoted string or an array of them",
            };
            Err(format!("this {} does not fit; write {expected}", value.type_str()))
        }
    }
}

fn unknown(key: &str, value: &DeValue<'_>) -> String {
    if value.is_table() {
        let fix = did_you_mean(key, TABLES.into_iter().chain(["origins"]));
        let fix = fix.as_deref().unwrap_or("write its settings at the top level");
        return format!("there is no section `[{key}]`; {fix}");
    }
    let fix = did_you_mean(key, settings::all().map(|setting| setting.key));
    let fix =
        fix.as_deref().unwrap_or("the keys are the long flags in `tidecache -h`, with _ for -");
    format!("there is no setting `{key}`; {fix}")
}

fn unknown_in_origin(key: &str, value: &DeValue<'_>) -> String {
    let keys: Vec<_> = ORIGIN_ROWS.iter().map(|setting| setting.key).collect();
    let fix = if value.is_table() {
        "put a name with a dot in quotes, like [origins.\"eu.west\"]".to_owned()
    } else {
        fix_in_table(key, &keys, "the first [origins.NAME]")
    };
    format!("an origin has no setting `{}`; {fix}", key.escape_debug())
}

fn fix_in_table(key: &str, keys: &[&str], heading: &str) -> String {
    match settings::find(key) {
        Some(_) => format!("move this line above {heading}"),
        None => {
            did_you_mean(key, keys).unwrap_or_else(|| format!("its keys are {}", keys.join(", ")))
        }
    }
}

fn syntax_error(name: &str, text: &str, error: &toml::de::Error) -> ConfigError {
    let Some(span) = error.span() else {
        return ConfigError::at(name, error.message());
    };
    let number = line_at(text.as_bytes(), span.start);
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let code = line.split('#').next().unwrap_or_default().trim_ascii();
    let invisible = |c: &char| {
        !matches!(c, ' ' | '\t')
            && (c.is_whitespace() || c.is_control() || matches!(c, '\u{200b}' | '\u{feff}'))
    };
    let problem = if let Some(c) = code.chars().find(invisible) {
        format!("this line holds the invisible character U+{:04X}; remove it", u32::from(c))
    } else if code.contains(['“', '”', '‘', '’']) {
        "this line has curly quotes; use straight ones".to_owned()
    } else if code.starts_with('-') {
        "this is a flag, but the file is TOML; write `-m 64` as `memory_limit = 64`".to_owned()
    } else if error.message().contains("duplicate key") {
        "this key is set twice; remove one".to_owned()
    } else {
        let fix = "write `key = value`, with quotes around anything but a number, true or false";
        format!("{}; {fix}", error.message())
    };
    ConfigError::at(&format!("{name}:{number}"), problem)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::draft::build;
    use crate::config::testing::load_file;

    const SAMPLE: &str = include_str!("../../config.toml");

    #[test]
    fn the_sample_yields_the_defaults() {
        assert_eq!(load_file(SAMPLE), Ok(Default::default()));
    }

    #[test]
    fn the_sample_names_every_key_with_a_valid_value() {
        // Its examples are comments with no space after the `#`.
        let lines = SAMPLE.lines().map(|line| match line.strip_prefix('#') {
            Some(example) if example.starts_with(|c: char| c.is_alphabetic() || c == '[') => {
                example
            }
            _ => line,
        });
        let mut given = parse("c.toml", lines.collect::<Vec<_>>().join("\n").as_bytes()).unwrap();
        let keys: Vec<_> = given.iter().map(|given| given.setting.key).collect();
        let rows = settings::all().chain([&OPEN_ORIGIN]).chain(ORIGIN_ROWS).chain([&CLOSE_ORIGIN]);
        assert_eq!(keys, rows.map(|setting| setting.key).collect::<Vec<_>>());
        // The files that it names do not exist here, and `join` excludes `etcd`.
        let left_out = [
            "etcd_user",
            "etcd_ca",
            "etcd_cert",
            "etcd_key",
            "join",
            "ssl_chain_cert",
            "ssl_key",
            "ssl_ca_cert",
        ];
        given
            .retain(|it| !it.setting.key.ends_with("_file") && !left_out.contains(&it.setting.key));
        build(&given).unwrap();
    }

    #[test]
    fn the_tables_for_copies_and_cooperation_are_read_and_checked() {
        let (config, _) =
            load_file("[copies]\nscheme = 'poll'\n[cooperative]\nprefixes = ['a:', 'b']").unwrap();
        assert_eq!(config.copies.scheme, crate::config::CopyScheme::Poll);
        assert_eq!(config.cooperative.prefixes, ["a:", "b"]);
        for (text, expected) in [
            (
                "[copies]\nschema = 'poll'",
                "c.toml:2: [copies] has no setting `schema`; did you mean `scheme`?",
            ),
            ("[copies]\nthreads = 2", "move this line above [copies]"),
            ("copies = 'poll'", "write [copies]"),
            ("copies.scheme = 'ucb'", "choose callback, poll or off"),
            ("copies.memory = 17", "the memory for copies"),
            ("cooperative.prefixes = ['a,b']", "or hold a comma"),
            ("cooperative.prefixes = ['']", "may not be empty"),
        ] {
            assert!(load_file(text).unwrap_err().contains(expected), "{text}");
        }
    }

    #[test]
    fn values_take_their_toml_types() {
        let text = "listen = ['127.0.0.1', '::1']\nport = 12_000\nunix_mask = 0o660\ndaemon = true";
        let (config, process) = load_file(text).unwrap();
        let addresses: Vec<_> = config.listen.iter().map(|l| l.address.to_string()).collect();
        assert_eq!(addresses, ["127.0.0.1:12000", "[::1]:12000"]);
        assert_eq!((config.unix_mode, process.daemon), (0o660, true));
    }

    #[test]
    fn marks_line_ends_and_utf16_change_nothing() {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("\u{feff}# größe{end}threads = 7{end}");
            let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(load_file(text).unwrap().0.threads, 7);
            assert_eq!(load_file(wide).unwrap().0.threads, 7);
        }
    }

    #[test]
    fn a_mistake_is_refused_with_its_line_and_fix() {
        for (line, fix) in [
            ("memory = 64", "did you mean `memory_limit`?"),
            ("conn-limit = 64", "did you mean `conn_limit`?"),
            ("[server]", "top level"),
            ("policy = 'lur'", "did you mean `lru`?"),
            ("policy = lru", "quotes"),
            ("policy = “lru”", "curly quotes"),
            ("threads\u{a0}= 2", "U+00A0"),
            ("threads: 2", "`key = value`"),
            ("threads = 0", "1 to 256"),
            ("threads = [2]", "one number"),
            ("memory_limit = 1.5", "whole number"),
            ("max_item_size = '48m'", "raise the memory limit to 96 MiB"),
            ("unix_socket = false", "quoted string"),
            ("daemon = 'maybe'", "true or false"),
            ("port = 2", "set twice"),
            ("-m 64", "`memory_limit = 64`"),
        ] {
            let error = load_file(format!("# first\r\nport = 1\r\n{line}\r\n")).unwrap_err();
            assert!(error.starts_with("c.toml:3: ") && error.contains(fix), "{line}: {error}");
        }
    }

    #[test]
    fn a_file_that_cannot_be_decoded_or_is_too_large_says_so() {
        let error = load_file(b"\nuser = 'andr\xe9'").unwrap_err();
        assert!(error.starts_with("c.toml:2: this line is not UTF-8"));
        assert!(load_file(vec![b'#'; 1 << 20]).is_ok());
        assert_eq!(load_file(vec![b'#'; (1 << 20) + 1]).unwrap_err(), "it is larger than 1 MiB");
    }
}
