//! `tidecache coded put` and `get`.

use std::fs;

use super::Site;
use crate::support::noise;

#[test]
fn any_size_and_shape_comes_back_with_an_origin_gone() {
    let site = Site::with_folders(4);
    let cases = [(0, 1, 1), (1, 32, 32), (65, 3, 1), (384, 6, 2), (1_000_003, 3, 1)];
    for (bytes, data, parity) in cases {
        site.put(&format!("é/{bytes} -k {data} -r {parity}"), &noise(1, bytes));
        assert!(site.get(&format!("é/{bytes}")) == noise(1, bytes));
    }
    fs::remove_dir_all(site.path("o0")).unwrap();
    for (bytes, ..) in cases {
        assert!(site.coded(&format!("get é/{bytes} copy")).status.success());
        assert!(fs::read(site.path("copy")).unwrap() == noise(1, bytes));
    }
}

#[test]
fn what_is_left_of_an_older_put_or_another_object_is_rejected() {
    let (site, content) = (Site::with_folders(4), noise(1, 500));
    site.put("y -k 2 -r 2", &noise(2, 500));
    site.put("x -k 2 -r 2", &noise(3, 500));
    let old_chunk = fs::read(site.chunk(0, "x", 0)).unwrap();
    let old_manifest = fs::read(site.path("o0/x/@manifest")).unwrap();
    site.put("x -k 2 -r 2", &content);
    fs::write(site.chunk(0, "x", 0), old_chunk).unwrap();
    fs::write(site.path("o0/x/@manifest"), old_manifest).unwrap();
    fs::copy(site.chunk(1, "y", 1), site.chunk(1, "x", 1)).unwrap();
    fs::copy(site.path("o1/y/@manifest"), site.path("o1/x/@manifest")).unwrap();
    assert_eq!(site.get("x"), content);

    fs::write(site.chunk(2, "x", 2), [0; 9999]).unwrap();
    site.refuses("get x file", 71, "more chunks are lost");
    assert_eq!(fs::read(site.path("file")).unwrap(), content);
}

#[test]
fn a_put_that_fails_leaves_the_old_object() {
    let site = Site::with_folders(3);
    site.put("x", b"old");
    fs::remove_dir_all(site.path("o2")).unwrap();
    fs::write(site.path("o2"), "a file in the folder's place").unwrap();
    site.refuses("put c.toml x", 71, "origin o2");
    assert_eq!(site.get("x"), b"old");
    assert_eq!(fs::read_dir(site.path("o0/x")).unwrap().count(), 4);
    site.put("x -k 2 -r 2 --origins o0,o1", b"new");
    assert_eq!(site.get("x"), b"new");
}

#[test]
fn mistakes_are_refused_with_their_fix() {
    let site = Site::with_folders(2);
    site.refuses("put c.toml", 64, "one origin would hold 5 of the 9 chunks");
    site.refuses("put c.toml -k 33", 64, "1..=32");
    site.refuses("put c.toml ../x", 64, "`..`");
    site.refuses("put -", 64, "give the object a name");
    site.refuses("put c.toml --origins o0,o0", 64, "named twice");
    site.refuses("put c.toml --origins o0,paris", 64, "no origin `paris`");
    site.refuses("put missing -k 1", 71, "cannot read missing");
    site.refuses("put /dev/zero -k 1", 71, "raise `max_object_size`");
    site.refuses("get x", 71, "o0 does not exist");
    assert!(!site.path("o0").exists());
    site.put("x -r 0 --allow-fragile", b"fragile");
    assert_eq!(site.get("x"), b"fragile");
    site.refuses("get y", 71, "no such object");
}
