//! An example as a process.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::mpsc,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Running {
    child: Child,
    lines: mpsc::Receiver<String>,
    seen: Vec<String>,
}

impl Running {
    pub fn start(example: &str, arguments: &[&str]) -> Self {
        let path = std::env::current_exe().unwrap().with_file_name("../examples").join(example);
        let mut command = Command::new(path);
        command
            .args(arguments)
            .env("NO_PROXY", "127.0.0.1")
            .env_remove("REDIS_URL")
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child =
            command.spawn().expect("`cargo test` builds the examples unless `--test` is given");
        let (stdout, (sender, lines)) =
            (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines, seen: Vec::new() }
    }

    /// Waits for a line with `text`.
    pub fn line_with(&mut self, text: &str) -> &str {
        while !self.seen.iter().any(|line| line.contains(text)) {
            let line = self.lines.recv_timeout(PATIENCE);
            self.seen.push(line.unwrap_or_else(|_| panic!("no {text:?} in {:#?}", self.seen)));
        }
        self.seen.iter().find(|line| line.contains(text)).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// All its output, once it has exited with success.
    pub fn output(mut self) -> String {
        self.seen.extend(std::iter::from_fn(|| self.lines.recv_timeout(PATIENCE).ok()));
        let output = self.seen.join("\n");
        assert!(self.child.wait().unwrap().success(), "{output}");
        output
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}
