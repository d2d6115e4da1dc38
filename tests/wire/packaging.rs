//! The Debian package, with the man pages and completions in it.

use std::process::Command;

use crate::support::server::output_of;

#[test]
fn the_debian_package_holds_a_working_program_and_its_manual() {
    let folder = tempfile::tempdir().unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package-deb");
    let mut build = Command::new(script);
    build.arg(folder.path()).env("TIDECACHE", env!("CARGO_BIN_EXE_tidecache"));
    let package = output_of(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    let shell = |line: &str| {
        // A shell cannot trap a signal that was ignored when it started, as under nohup.
        let shell = ["--default-signal=HUP", "bash", "-ec", line, package.trim()];
        output_of(Command::new("env").args(shell).current_dir(&folder))
    };
    shell("dpkg-deb --extract $0 .");
    assert!(shell("dpkg-deb --field $0 Depends").contains("libc6"));
    assert!(shell("usr/bin/tidecache --version").contains(env!("CARGO_PKG_VERSION")));
    assert!(shell("zcat usr/share/man/man1/tidecache.1.gz").contains("memory\\-limit"));
    assert!(shell("zcat usr/share/man/man1/tidecache-admin.1.gz").contains("rebalance"));
    // The unit's reload must work with nothing but a shell, since procps may be missing.
    let unit = shell("cat lib/systemd/system/tidecache.service");
    let reload = unit.lines().find_map(|line| line.strip_prefix("ExecReload=")).unwrap();
    assert_eq!(shell(&format!("trap 'echo hup' HUP; MAINPID=$$ PATH= {reload}; :")), "hup\n");
    assert!(reload.starts_with("/bin/sh "), "{reload}");
    let completed = shell(
        ". usr/share/bash-completion/completions/tidecache; COMP_WORDS=(tidecache admin reb); \
         COMP_CWORD=2; _tidecache tidecache reb admin; echo $COMPREPLY",
    );
    assert_eq!(completed, "rebalance\n");
}
