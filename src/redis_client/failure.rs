//! Why Redis could not be used, in words that are safe to log.

use std::time::Duration;

use redis::{ErrorKind, RedisError};

use crate::Fault;

/// An error of Redis or of the connection to it.
#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) cause: String,
    /// What the operator has to change, if waiting will not help.
    pub(crate) fix: Option<&'static str>,
    /// The first word of Redis's error, such as `NOSCRIPT`.
    code: Option<String>,
}

/// For each mistake, the texts of which its error has one, and the fix.
///
/// These go by text, since Redis wraps the code of an error that a script meets in a general one,
/// and the errors of TLS reach us as I/O errors.
const FIXES: &[(&[&str], &str)] = &[
    (
        &["NOAUTH", "WRONGPASS", "uthentication failed", "uthentication required"],
        "check the user and the password in the Redis URL",
    ),
    (
        &["NOPERM", "NoPerm", "ACL failure", "The user executing the script can't"],
        "give the Redis user this ACL: ~taskwright:* +evalsha +script|load +time +get +mget +set \
         +del +pttl +select, and +cluster|slots +asking +ping on a cluster, or +role with Sentinel",
    ),
    (&["OOM"], "raise Redis's maxmemory"),
    (&["READONLY", "ReadOnly"], "give the URL of the primary, or use SharedQuota::sentinel"),
    (
        &["CROSSSLOT", "CrossSlot"],
        "on a cluster, limits that `and` joins need the same {tag} in their names, or none",
    ),
    (
        &["certificate"],
        "use the host name that is in Redis's certificate, and add its issuer to the system's \
         roots or to the file that SSL_CERT_FILE names",
    ),
    (&["CryptoProvider"], "turn on taskwright's feature `redis-tls`"),
    (&["MasterNameNotFound"], "unless a failover is under way, check the master's name"),
];

impl Failure {
    fn new(cause: &str, code: Option<&str>) -> Self {
        // A server that does not know a command repeats its arguments, which may be a password.
        let cause = cause.split(", with args beginning with").next().unwrap_or_default().trim();
        let is_match = |texts: &[&str]| texts.iter().any(|text| cause.contains(text));
        Self {
            cause: cause.to_owned(),
            fix: FIXES.iter().find(|(texts, _)| is_match(texts)).map(|(_, fix)| *fix),
            code: code.map(str::to_owned),
        }
    }

    pub(super) fn no_reply(within: Duration) -> Self {
        Self::new(&format!("no answer in {within:?}"), None)
    }

    pub(super) fn no_connection(within: Duration) -> Self {
        Self::new(&format!("no answer to a new connection in {}ms", within.as_millis()), None)
    }

    pub(super) fn of_panic(panic: &Fault) -> Self {
        Self::new(&panic.to_string(), None)
    }

    pub(super) fn has_code(&self, code: &str) -> bool {
        self.code.as_deref() == Some(code)
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        Self::new(&error.to_string(), error.code())
    }
}

/// Returns whether a new connection may succeed where this one has failed. Servers and proxies close
/// idle connections, and after a failover the old one leads to a replica.
pub(super) fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || error.kind() == ErrorKind::Server(redis::ServerErrorKind::ReadOnly)
        || error.redirect_node().is_some()
}
