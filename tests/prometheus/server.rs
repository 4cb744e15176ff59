//! A Prometheus of its own, on a free loopback port.

use std::{
    collections::BTreeMap,
    net::TcpListener,
    process::{Child, Command, Stdio},
    time::{SystemTime, UNIX_EPOCH},
};

use reqwest::{Client, Url};
use serde_json::Value;
use tempfile::TempDir;

pub struct Prometheus {
    address: String,
    child: Child,
    client: Client,
    _folder: TempDir,
}

/// Each value by its labels' values, without those of the target.
pub type Answer = BTreeMap<String, f64>;

impl Prometheus {
    pub fn scrape(target: &str, client: Client) -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .and_then(|free| free.local_addr())
            .unwrap()
            .to_string();
        let folder = tempfile::tempdir().unwrap();
        let job = format!(
            "{{ job_name: shop, scrape_interval: 100ms, static_configs: [targets: ['{target}']] }}"
        );
        std::fs::write(folder.path().join("prometheus.yml"), format!("scrape_configs: [{job}]"))
            .unwrap();
        let mut command = Command::new("prometheus");
        command.args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address",
            &address,
        ]);
        let child = command
            .current_dir(&folder)
            .stderr(Stdio::null())
            .spawn()
            .expect("this needs prometheus");
        Self { address, child, client, _folder: folder }
    }

    /// `None` while it is starting.
    pub async fn query(&self, query: &str, at: SystemTime) -> Option<Answer> {
        let time = at.duration_since(UNIX_EPOCH).unwrap().as_secs_f64().to_string();
        let url = format!("http://{}/api/v1/query", self.address);
        let url = Url::parse_with_params(&url, [("query", query), ("time", &time)]).unwrap();
        let reply: Value = self.client.get(url).send().await.ok()?.json().await.ok()?;
        let point = |point: &Value| {
            let labels = point["metric"].as_object().unwrap().iter();
            let labels = labels
                .filter(|(name, _)| !["job", "instance", "__name__"].contains(&name.as_str()));
            let labels = Vec::from_iter(labels.map(|(_, value)| value.as_str().unwrap())).join(" ");
            (labels, point["value"][1].as_str().unwrap().parse().unwrap())
        };
        Some(
            reply["data"]["result"]
                .as_array()
                .unwrap_or_else(|| panic!("{reply}"))
                .iter()
                .map(point)
                .collect(),
        )
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}
