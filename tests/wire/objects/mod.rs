//! Erasure-coded objects: `tidecache coded put` and `get`, and read-through in the server.

mod folders;
mod s3;
mod transfer;

use std::fs;
use std::path::PathBuf;
use std::process::Output;

use tempfile::TempDir;

use crate::support::{Server, server};

const LOST: &str = "SERVER_ERROR too many chunks of the object are lost";

/// A config file with the prefix `o:` and origins `o0`, `o1` and so on, of which `o0` is nearest.
struct Site(TempDir);

impl Site {
    fn with_folders(count: usize) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.configure((0..count).map(|number| site.folder(number)));
        site
    }

    fn folder(&self, number: usize) -> String {
        format!("url = 'file://{}'\ntimeout_ms = 60000", self.path(&format!("o{number}")).display())
    }

    fn configure(&self, origins: impl IntoIterator<Item = String>) {
        let table = |(n, body)| format!("[origins.o{n}]\nlatency_ms = {}\n{body}\n", 2000 * n);
        let tables: String = origins.into_iter().enumerate().map(table).collect();
        fs::write(self.path("c.toml"), format!("read_through_prefix = 'o:'\n{tables}")).unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The one file in an origin's folder with this chunk of an object.
    fn chunk(&self, origin: usize, name: &str, index: usize) -> PathBuf {
        let files = fs::read_dir(self.path(&format!("o{origin}/{name}"))).unwrap();
        let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        files.retain(|path| path.extension().is_some_and(|it| *it == *index.to_string()));
        assert_eq!(files.len(), 1, "{files:?}");
        files.remove(0)
    }

    fn coded(&self, words: &str) -> Output {
        let mut command = server::command();
        command.arg("coded").args(words.split(' ')).args(["--config", "c.toml"]);
        command.current_dir(&self.0).output().unwrap()
    }

    /// `words` are the name and any flags.
    #[track_caller]
    fn put(&self, words: &str, content: &[u8]) {
        fs::write(self.path("file"), content).unwrap();
        let output = self.coded(&format!("put file {words}"));
        assert!(output.status.success(), "{output:?}");
    }

    #[track_caller]
    fn get(&self, name: &str) -> Vec<u8> {
        let output = self.coded(&format!("get {name}"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    fn refuses(&self, words: &str, status: i32, message: &str) {
        let output = self.coded(words);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && said.contains(message), "{output:?}");
    }

    fn serve(&self, flags: &str) -> Server {
        let config = self.path("c.toml");
        Server::start(&format!("--config {} --policy samplex {flags}", config.display()))
    }
}
