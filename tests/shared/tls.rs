//! `rediss://`. Trusted roots and rustls's provider are the whole process's, so each client is a process.

use std::{env, fs, process::Command};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use taskwright::Options;
use tempfile::TempDir;

use crate::{
    replica::Plan,
    server::{Redis, free_port},
    support::{HOUR, Log, admits, hourly_at},
};

struct TlsRedis {
    port: u16,
    folder: TempDir,
    _redis: Redis,
}

impl TlsRedis {
    /// Its certificate is for `host`, and signed by `ca.pem`. `other-ca.pem` has signed nothing.
    fn start(host: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let write = |name: &str, pem: String| {
            let path = folder.path().join(name);
            fs::write(&path, pem).unwrap();
            path.display().to_string()
        };
        let [issuer, _] = ["ca.pem", "other-ca.pem"].map(|name| {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(rcgen::DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap());
            let issuer = issuer.unwrap();
            write(name, issuer.pem());
            issuer
        });
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([host.to_owned()]).unwrap();
        let certificate = params.signed_by(&key, &issuer).unwrap();
        let port = free_port();
        let redis = Redis::with(&format!(
            "tls-port {port}\ntls-auth-clients no\nrequirepass hunter2\n\
             tls-cert-file {}\ntls-key-file {}",
            write("cert.pem", certificate.pem()),
            write("key.pem", key.serialize_pem()),
        ));
        Self { port, folder, _redis: redis }
    }

    /// Runs a process on 20 an hour. Returns how many calls it started, and its log.
    fn run_client(&self, trusted: &str) -> (usize, String) {
        let url = format!("rediss://:hunter2@127.0.0.1:{}", self.port);
        let plan = Plan { burst: Some(20), period: HOUR, ..Plan::new(url, 20, 1.3) };
        let mut command = Command::new(env::current_exe().unwrap());
        command.env("SSL_CERT_FILE", self.folder.path().join(trusted)).env_remove("SSL_CERT_DIR");
        let (starts, log) = plan.start_with(command).finish();
        (starts.0.len(), log)
    }
}

#[test]
#[ignore = "needs redis-server"]
fn processes_share_a_quota_over_tls_with_nothing_else_set_up() {
    let redis = TlsRedis::start("127.0.0.1");
    assert_eq!(redis.run_client("ca.pem"), (20, String::new()));
    assert_eq!(redis.run_client("ca.pem"), (0, String::new()));
}

#[test]
#[ignore = "needs redis-server"]
fn a_wrong_certificate_names_its_cause_once_and_calls_go_on() {
    for (host, trusted, cause) in [
        ("127.0.0.1", "other-ca.pem", "UnknownIssuer"),
        ("redis.example", "ca.pem", "not valid for name"),
    ] {
        let (calls, log) = TlsRedis::start(host).run_client(trusted);
        assert_eq!((calls, log.lines().count()), (2, 1), "{log}");
        assert!(log.contains(cause) && log.contains("SSL_CERT_FILE"), "{log}");
        assert!(!log.contains("hunter2"), "{log}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_panic_of_rustls_is_a_failure_of_redis_with_its_cause() {
    // rustls panics over a provider that it cannot use, in the same place as over a missing one. No
    // other test uses rustls in this process.
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.cipher_suites.clear();
    provider.install_default().unwrap();
    let (redis, log) = (TlsRedis::start("127.0.0.1"), Log::with("tls-panic"));
    let layer = hourly_at(&format!("rediss://127.0.0.1:{}", redis.port), "tls-panic", 10);
    assert!(admits(&layer, Options::new()).await);
    log.wait_for("no usable cipher suites").await;
}
