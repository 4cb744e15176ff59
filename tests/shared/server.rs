//! A Redis of its own, on a free loopback port.

#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

use std::{
    fs,
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub struct Redis {
    pub port: u16,
    /// What comes before the host in its URL, such as `:secret@`.
    pub credentials: &'static str,
    child: Child,
    _folder: TempDir,
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).unwrap().port()
}

/// Blocks until `is_done`, and fails if that takes unreasonably long.
#[track_caller]
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < Duration::from_secs(30), "gave up waiting until {what}");
        sleep(Duration::from_millis(10));
    }
}

impl Redis {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `config` has lines of `redis.conf`.
    pub fn with(config: &str) -> Self {
        Self::on(free_port(), config, &[])
    }

    pub fn sentinel(config: &str) -> Self {
        Self::on(free_port(), config, &["--sentinel"])
    }

    fn on(port: u16, config: &str, flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let config = format!("bind 127.0.0.1\nport {port}\nsave \"\"\n{config}\n");
        fs::write(folder.path().join("redis.conf"), config).unwrap();
        let mut command = Command::new("redis-server");
        command.current_dir(&folder).arg("./redis.conf").args(flags).stdout(Stdio::null());
        let child = command.spawn().expect("this needs redis-server");
        let redis = Self { port, credentials: "", child, _folder: folder };
        wait_until("redis-server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        redis
    }

    /// Returns it with these credentials in its URL.
    pub fn logged_in(mut self, credentials: &'static str) -> Self {
        self.credentials = credentials;
        self
    }

    pub fn url(&self) -> String {
        format!("redis://{}127.0.0.1:{}", self.credentials, self.port)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// With no data.
    pub fn restart(&mut self) {
        self.stop();
        *self = Self::on(self.port, "", &[]);
    }

    pub fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }

    /// A figure of its scripts so far, such as `calls` or `usec`.
    pub fn scripts(&self, figure: &str) -> f64 {
        let statistics: String = self.query(&["INFO", "commandstats"]);
        let line =
            statistics.lines().find_map(|line| line.strip_prefix("cmdstat_evalsha:")).unwrap();
        let value = line.split(',').find_map(|pair| pair.strip_prefix(figure)?.strip_prefix('='));
        value.unwrap().parse().unwrap()
    }

    fn stop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}
