//! The cluster's settings, from text to a checked [`Config`].

use std::time::Duration;

use super::draft::{Assignment, build};
use super::{Config, settings};

/// Builds from `key=value` words. Nothing here opens a socket.
fn load(line: &str) -> Result<Config, String> {
    let given = line.split(' ').map(|word| {
        let (key, text) = word.split_once('=').unwrap();
        Assignment { setting: settings::find(key).unwrap(), text: text.into(), origin: key.into() }
    });
    build(&given.collect::<Vec<_>>()).map(|(config, _)| config).map_err(|error| error.to_string())
}

fn node(line: &str) -> Result<Config, String> {
    load(&format!("cluster_listen=127.0.0.1:0 {line}"))
}

#[test]
fn settings_reach_their_fields() {
    let config = node(
        "cluster_listen=0.0.0.0:7 cluster_advertise=[::1]:8 cluster_secret=hunter2 node_name=größe \
         join=a:1,b:2 partitions=16384 network_limit=3 unpaced_migration=on auto_scale=on http_token=hunter3",
    )
    .unwrap();
    assert!(!format!("{config:?}").contains("hunter"));
    let cluster = config.cluster.unwrap();
    assert_eq!(cluster.join, ["a:1", "b:2"]);
    assert_eq!(
        (cluster.advertise.unwrap(), cluster.name.unwrap()),
        ("[::1]:8".into(), "größe".into())
    );
    assert_eq!((cluster.partitions, cluster.network_bytes_per_second), (16384, 3 << 20));
    assert_eq!((cluster.paced, cluster.auto_scale), (false, Some(Duration::from_secs(10))));
    assert_eq!(node("auto_scale_interval=1").unwrap().cluster.unwrap().auto_scale, None);
}

#[test]
fn a_mistake_blames_its_setting() {
    assert_eq!(load("join=a:1").unwrap_err(), "join: this needs --cluster-listen as well");
    assert_eq!(load("etcd=a:1").unwrap_err(), "etcd: this needs --cluster-listen as well");
    // The last setting of each line is the one at fault.
    for (line, fix) in [
        ("etcd=a:1 join=a:1", "only one"),
        ("cluster_secret=s cluster_listen=0.0.0.0:1", "--cluster-advertise"),
        ("cluster_advertise=a:1 cluster_listen=0.0.0.0:1", "needs a secret"),
        ("http_token= http_listen=0.0.0.0:1", "needs a token"),
        ("cluster_listen=127.0.0.1:11211", "share"),
        ("http_token=naïve", "ASCII"),
        ("http_token=a http_token_file=b", "only one"),
        ("cluster_advertise=0.0.0.0:1", "HOST:PORT"),
        ("join=a", "HOST:PORT"),
        ("join=a:0", "HOST:PORT"),
        ("partitions=0", "power of two"),
        ("partitions=1000", "power of two"),
        ("partitions=32768", "power of two"),
        ("network_limit=0", "1 KiB to 1 TiB"),
        ("auto_scale=on auto_scale_interval=0", "above zero"),
        ("node_name=a\x1b[2J", "printable"),
        (&format!("node_name={}", "n".repeat(65)), "1 to 64"),
        ("etcd=ftp://a", "http://HOST:PORT"),
        ("etcd=a:1 etcd_prefix=", "printable"),
        ("etcd=a:1 etcd_user=me", "--etcd-password-file"),
        ("etcd=a:1 etcd_cert=c", "--etcd-key"),
        ("etcd_ca=Cargo.toml etcd=http://a:1", "https://"),
        ("etcd=https://a:1 etcd_ca=Cargo.toml", "no certificate"),
        ("cluster_secret_file=no-such-file", "cannot read no-such-file"),
    ] {
        let (error, key) = (node(line).unwrap_err(), line.rsplit([' ', '=']).nth(1).unwrap());
        assert!(error.starts_with(&format!("{key}: ")) && error.contains(fix), "{line}: {error}");
    }
}

#[test]
fn a_secret_file_is_read_as_editors_save_it_and_never_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        node(&format!("cluster_secret_file={}", file.path().display()))
    };
    let wide: Vec<_> = "\u{feff}hunter2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [&b"hunter2"[..], b"hunter2\n", b"\xef\xbb\xbfhunter2\r\n\r\n", &wide] {
        assert_eq!(read(saved), node("cluster_secret=hunter2"));
    }
    for (saved, problem) in
        [(&b"\n"[..], "empty"), (b"hunter2\nb", "one line"), (b"hunter2\xff", "not text")]
    {
        let error = read(saved).unwrap_err();
        assert!(error.contains(problem) && !error.contains("hunter2"), "{error}");
    }
}
