//! Room for the sockets of the experiment.

use anyhow::Context;
use rustix::process::{Resource, getrlimit, setrlimit};

/// Each attempt holds both ends of a connection until it times out. That is over 1,100 sockets for
/// one overloaded client, and a usual limit is 1,024.
const NEEDED: u64 = 4096;

pub fn raise_limit() -> anyhow::Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    let Some(current) = limit.current.filter(|&current| current < NEEDED) else { return Ok(()) };
    limit.current = Some(NEEDED);
    setrlimit(Resource::Nofile, limit).with_context(|| {
        format!("this needs {NEEDED} open files, and cannot raise `ulimit -n` from {current}")
    })
}
