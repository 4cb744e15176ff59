//! A Redis of its own, on a free loopback port.

#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

use std::{
    net::TcpListener,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::Duration,
};

use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};

pub struct Redis {
    port: u16,
    child: Child,
}

impl Redis {
    pub fn start() -> Self {
        Self::on(
            TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).unwrap().port(),
        )
    }

    fn on(port: u16) -> Self {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let child = command.stdout(Stdio::null()).spawn().expect("this needs redis-server");
        let redis = Self { port, child };
        let is_up = (0..1000)
            .any(|_| redis.connect().inspect_err(|_| sleep(Duration::from_millis(5))).is_ok());
        assert!(is_up, "redis-server did not start");
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// With no data.
    pub fn restart(&mut self) {
        self.stop();
        *self = Self::on(self.port);
    }

    pub fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect().unwrap()).unwrap()
    }

    /// A figure of its scripts so far, such as `calls` or `usec_per_call`.
    pub fn scripts(&self, figure: &str) -> f64 {
        let statistics: String = self.query(&["INFO", "commandstats"]);
        let line =
            statistics.lines().find_map(|line| line.strip_prefix("cmdstat_evalsha:")).unwrap();
        let value = line.split(',').find_map(|pair| pair.strip_prefix(figure)?.strip_prefix('='));
        value.unwrap().parse().unwrap()
    }

    fn connect(&self) -> redis::RedisResult<redis::Connection> {
        redis::Client::open(self.url())?.get_connection()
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
