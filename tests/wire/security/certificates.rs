//! The certificates and keys that people make with OpenSSL work, or the message says what to do.

use std::io::Write;
use std::time::{Duration, SystemTime};

use super::openssl::{Folder, NEW_KEY, expect_log, reload};

const NAMED: &str = "subjectAltName=IP:127.0.0.1";

fn tls(name: &str) -> String {
    format!("-Z -o ssl_chain_cert={name}.crt,ssl_key={name}.key")
}

#[test]
fn a_server_takes_its_files_in_every_form_that_openssl_reads() {
    let folder = Folder::new();
    folder.issue("old", "root", 99, "");
    assert!(folder.shell("openssl x509 -text -in old.crt").contains("Version: 1"));
    folder.shell(
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=a -keyout rsa.key -out rsa.crt",
    );
    for make in [
        "cp old.crt a.crt; cp old.key a.key",
        "cp rsa.crt a.crt; sed 's/ PRIVATE/ RSA PRIVATE/' rsa.key >a.key",
        "openssl rsa -traditional -in rsa.key | sed 's/ RSA / /' >a.key",
        "openssl rsa -traditional -in rsa.key -outform der -out a.key",
        "openssl x509 -trustout -addtrust serverAuth -in rsa.crt -out a.crt",
        "openssl x509 -in old.crt -outform der -out a.crt; openssl pkey -in old.key -outform der -out a.key",
        "(openssl ecparam -name prime256v1; openssl ec -in old.key) >a.key",
        "cat old.key root.crt old.crt >a.crt; cp a.crt a.key",
        "(printf 'friendlyName: caf\\351\\n'; sed 's/$/ \\r/' old.crt) >a.crt",
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=a -keyout a.key -out a.crt",
    ] {
        folder.shell(make);
        assert_eq!(folder.is_served(&folder.server(&tls("a")), ""), [true; 2], "{make}");
    }
}

#[test]
fn files_that_cannot_be_used_are_explained_with_the_command_that_mends_them() {
    let folder = Folder::new();
    let new = |key| {
        format!("openssl req -x509 -nodes -subj /CN=a -keyout a.key -out a.crt -newkey {key}")
    };
    let locked = "-in root.key -aes128 -passout pass:1234 -out a.key";
    for (make, cause, fix) in [
        (new("rsa:1024"), "RSA of 1024 bits", "openssl req -newkey"),
        (new("ec -pkeyopt ec_paramgen_curve:P-521"), "P-521", "openssl req -newkey"),
        (new("ed448"), "Ed448", "openssl req -newkey"),
        (format!("openssl pkey {locked}"), "encrypted", "openssl pkey"),
        (format!("openssl ec {locked}"), "encrypted", "openssl pkey"),
        (
            format!("openssl req {NEW_KEY} -subj /CN=a -keyout a.key"),
            "not this certificate's",
            "-pubout",
        ),
        (
            format!("openssl req {NEW_KEY} -subj /CN=a -keyout a.key -out a.crt"),
            "a request",
            "sign",
        ),
        ("cp root.key a.crt; cp root.crt a.key".into(), "holds a key", "swapped"),
        ("head -3 root.crt >a.crt".into(), "cut short", "copy it again"),
        (
            "openssl pkcs12 -export -in root.crt -inkey root.key -passout pass: -out a.crt".into(),
            "PKCS#12",
            "openssl pkcs12",
        ),
    ] {
        folder.shell(&format!("cp root.crt a.crt; cp root.key a.key; {make}"));
        let said = folder.refusal(&format!("-l 127.0.0.1:0 {}", tls("a")));
        assert!(
            said.contains("a.crt") && said.contains(cause) && said.contains(fix),
            "{make}: {said}"
        );
    }
}

#[test]
fn clients_with_old_or_self_signed_certificates_are_trusted_only_if_the_authority_vouches() {
    let folder = Folder::new();
    // The forger's authority has the same name as ours, and another key.
    folder.self_signed("forger", "-subj /CN=root");
    folder.self_signed("limited", "-addext nameConstraints=permitted\\;DNS:a.example");
    folder.self_signed("distrusted", "");
    let as_authority = "basicConstraints=CA:TRUE";
    folder.issue("old", "root", 99, "");
    folder.issue("deputy", "root", 99, as_authority);
    folder.issue("forged", "forger", 99, "");
    folder.issue("by_client", "old", 99, "");
    folder.issue("by_limited", "limited", 99, "");
    folder.issue("expired", "root", -1, as_authority);
    folder.issue(
        "server_only",
        "root",
        99,
        &format!("{as_authority}\nextendedKeyUsage=serverAuth"),
    );
    folder.issue("strange", "root", 99, &format!("{as_authority}\n1.2.3.4=critical,ASN1:NULL"));
    folder.shell(
        "cat old.crt >>by_client.crt; cat root.crt limited.crt >ca; sed '1s/^/#/' forger.crt >>ca
         openssl x509 -trustout -addreject clientAuth -in distrusted.crt >>ca",
    );
    let server = folder.server(&format!("{},ssl_ca_cert=ca,ssl_verify_mode=2", tls("root")));
    for name in ["old", "root", "deputy"] {
        assert_eq!(folder.is_served(&server, name), [true; 2], "{name}");
    }
    for name in [
        "forged",
        "forger",
        "by_client",
        "by_limited",
        "expired",
        "server_only",
        "strange",
        "distrusted",
        "",
    ] {
        assert_eq!(folder.is_served(&server, name), [false; 2], "{name}");
    }
    expect_log(&server, "is of version 1, and no trusted authority signed it");
}

/// Starts a server that requires a certificate from the file `ca`, and tries each client.
#[track_caller]
fn expect_clients(folder: &Folder, served: &[&str], refused: &[&str]) {
    let server = folder.server(&format!("{},ssl_ca_cert=ca,ssl_verify_mode=2", tls("root")));
    for name in served.iter().chain(refused) {
        assert_eq!(folder.is_served(&server, name), [served.contains(name); 2], "{name}");
    }
}

#[test]
fn only_an_authority_that_is_in_date_and_may_sign_vouches_for_others() {
    let folder = Folder::new();
    for (name, days, extensions) in [
        ("sound", 99, "basicConstraints=CA:TRUE\nkeyUsage=keyCertSign"),
        ("leaf", 99, "basicConstraints=CA:FALSE"),
        ("lapsed", -1, "basicConstraints=CA:TRUE"),
        ("barred", 99, "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature"),
    ] {
        folder.sign_itself(name, days, extensions);
        folder.issue(&format!("by_{name}"), name, 99, "");
    }
    folder.issue("new_by_leaf", "leaf", 99, NAMED);
    folder.shell("cat sound.crt leaf.crt lapsed.crt barred.crt >ca");
    let refused = ["by_leaf", "new_by_leaf", "by_lapsed", "by_barred"];
    expect_clients(&folder, &["by_sound", "leaf"], &refused);
    folder.shell("cp leaf.crt ca");
    expect_clients(&folder, &["leaf"], &["by_leaf", "new_by_leaf", "root"]);
}

#[test]
fn a_key_that_may_only_sign_certificates_is_no_clients() {
    let folder = Folder::new();
    for usage in ["digitalSignature", "keyCertSign"] {
        folder.issue(usage, "root", 99, &format!("basicConstraints=CA:TRUE\nkeyUsage={usage}"));
    }
    folder.shell("cp root.crt ca");
    expect_clients(&folder, &["digitalSignature"], &["keyCertSign"]);
}

#[test]
fn trust_settings_count_for_tls_alone_and_a_rejection_covers_every_copy() {
    let folder = Folder::new();
    for (name, settings) in [
        ("tls", "-addtrust clientAuth -addreject emailProtection"),
        ("any", "-addtrust anyExtendedKeyUsage"),
        ("mail", "-addtrust emailProtection"),
        ("twice", "-addreject clientAuth"),
    ] {
        folder.self_signed(name, "");
        folder.shell(&format!("openssl x509 -trustout {settings} -in {name}.crt >>ca"));
    }
    folder.shell("cat twice.crt >>ca");
    expect_clients(&folder, &["tls", "any"], &["mail", "twice"]);
}

#[test]
fn admin_trusts_the_certificate_that_it_is_given_and_explains_the_rest() {
    let folder = Folder::new();
    folder.self_signed("own", &format!("-addext {NAMED}"));
    folder.self_signed("127.0.0.1", "");
    folder.sign_itself("leaf", 99, &format!("basicConstraints=CA:FALSE\n{NAMED}"));
    folder.issue("old", "root", 99, "");
    folder.issue("new", "root", 99, NAMED);
    folder.issue("elsewhere", "root", 99, "subjectAltName=DNS:a.example");
    folder.issue("expired", "root", -1, NAMED);
    for (name, flags, problem) in [
        ("own", "--ca own.crt", ""),
        ("127.0.0.1", "--ca 127.0.0.1.crt", ""),
        ("leaf", "--ca leaf.crt", ""),
        ("old", "--ca root.crt", ""),
        ("own", "--ca root.crt", "is self-signed"),
        ("new", "--ca own.crt", "does not come from a trusted authority"),
        ("root", "--ca root.crt", "names root, and not 127.0.0.1"),
        ("elsewhere", "--ca root.crt", "names a.example, and not 127.0.0.1"),
        ("expired", "--ca root.crt", "its certificate expired"),
    ] {
        let server = folder.server(&format!("--http-listen 127.0.0.1:0 --http-tls {}", tls(name)));
        let admin = format!("admin --url https://{} {flags} keys", server.listener("http"));
        if problem.is_empty() {
            crate::support::server::output_of(&mut folder.command(&admin));
        } else {
            let said = folder.refusal(&admin);
            assert!(said.contains(problem), "{name} {flags}: {said}");
        }
    }
}

#[test]
fn nodes_may_share_one_self_signed_certificate() {
    let folder = Folder::new();
    folder.self_signed("own", &format!("-addext {NAMED}"));
    let flags =
        format!("--cluster-listen 127.0.0.1:0 --cluster-tls {},ssl_ca_cert=own.crt", tls("own"));
    let first = folder.server(&flags);
    let join = format!("--join {}", first.listener("cluster"));
    expect_log(&folder.server(&format!("{flags} {join}")), "joined");
    let stranger = folder.server(&format!("{flags} {join} {}", tls("root")));
    expect_log(&stranger, "our certificate");
}

#[test]
fn a_client_without_tls_is_named_in_the_log() {
    let folder = Folder::new();
    let server = folder.server(&tls("root"));
    let mut plain = std::net::TcpStream::connect(server.listener("tcp")).unwrap();
    plain.write_all(b"version\r\n").unwrap();
    expect_log(&server, "it does not speak TLS");
}

#[test]
fn expiry_is_warned_of_at_the_start_and_at_a_reload() {
    let folder = Folder::new();
    folder.issue("a", "root", -1, NAMED);
    let server = folder.server(&tls("a"));
    expect_log(&server, "the TLS certificate `127.0.0.1` expired at");
    folder.issue("a", "root", 3, NAMED);
    reload(&server, "`127.0.0.1` expires within");
}

#[test]
fn a_certificate_that_expires_while_the_server_runs_is_warned_of() {
    let (folder, key) = (Folder::new(), rcgen::KeyPair::generate().unwrap());
    let mut brief = rcgen::CertificateParams::default();
    brief.not_after = (SystemTime::now() + Duration::from_secs(4)).into();
    std::fs::write(folder.path("a.crt"), brief.self_signed(&key).unwrap().pem()).unwrap();
    std::fs::write(folder.path("a.key"), key.serialize_pem()).unwrap();
    assert_eq!(folder.server(&tls("a")).logged("expired at"), 1);
}
