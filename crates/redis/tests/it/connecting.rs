use std::time::Duration;

use daytank_model::ErrorKind;
use daytank_redis::RedisStore;
use daytank_testkit::{RedisServer, has_redis};

use crate::{get, on_a_server, put};

#[test]
fn passwords_work_and_stay_out_of_errors_and_debug() {
    if !has_redis() {
        return;
    }
    let server = RedisServer::start_with("requirepass hunter2/x");
    let url = |password| format!("redis://:{password}@127.0.0.1:{}/3", server.port());
    let builders = [
        RedisStore::builder().url(url("hunter2%2Fx")),
        RedisStore::builder().url(server.url()).password("hunter2/x"),
    ];
    for builder in builders {
        let store = builder.clone().open().unwrap();
        put(&*store, "s", "one").unwrap();
        assert!(!format!("{builder:?} {store:?}").contains("hunter2"));
    }
    let urls = [url("hunter2"), url("hunter2/x"), server.url(), "hunter2".into()];
    for url in urls.into_iter().chain(["http://:hunter2@127.0.0.1".into()]) {
        let error = RedisStore::builder().url(url).open().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Configuration, "{error}");
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    on_a_server(|server, _| {
        let builder = || RedisStore::builder().url(server.url());
        let cases = [
            (RedisStore::builder(), "no Redis URL"),
            (builder().timeout(Duration::ZERO), "timeout"),
            (builder().url(server.url()), "nodes of one cluster"),
            (builder().root_certificates_pem(""), "rediss://"),
        ];
        for (builder, fault) in cases {
            let error = builder.open().unwrap_err();
            assert!(error.kind() == ErrorKind::Configuration && error.to_string().contains(fault));
        }
    });
}

#[test]
fn tls_works_with_a_trusted_certificate_only() {
    if !has_redis() {
        return;
    }
    let new = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (own, stranger, folder) = (new(), new(), tempfile::tempdir().unwrap());
    let (certificate, key) = (folder.path().join("certificate"), folder.path().join("key"));
    std::fs::write(&certificate, own.cert.pem()).unwrap();
    std::fs::write(&key, own.signing_key.serialize_pem()).unwrap();
    let server = RedisServer::start_with(&format!(
        "tls-port SPARE_PORT\ntls-auth-clients no\ntls-cert-file {certificate:?}\ntls-key-file {key:?}"
    ));
    let builder = RedisStore::builder().url(format!("rediss://127.0.0.1:{}", server.spare_port()));
    let store = builder.clone().root_certificates_pem(own.cert.pem()).open().unwrap();
    put(&*store, "s", "one").unwrap();
    assert_eq!(get(&*store, "s").unwrap().unwrap(), "one");
    for builder in [builder.clone().root_certificates_pem(stranger.cert.pem()), builder] {
        let error = builder.open().unwrap_err();
        assert!(error.to_string().to_lowercase().contains("cert"), "{error}");
    }
}
