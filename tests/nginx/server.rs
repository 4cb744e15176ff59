//! A real nginx on loopback, in front of a backend that takes 100 ms.

use std::{
    fs,
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    process::{Child, Command},
    time::{Duration, Instant},
};

use axum::Router;
use tempfile::TempDir;
use tokio::time::sleep;

pub struct Nginx {
    pub address: SocketAddr,
    folder: TempDir,
    process: Option<Child>,
}

impl Nginx {
    /// `limits` goes into the `location` block, and may use the zones `rate` and `connections`.
    pub async fn start(limits: &str) -> Self {
        let backend = Router::new().fallback(async || sleep(Duration::from_millis(100)).await);
        let backend = crate::support::serve(backend).await.unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let folder = tempfile::tempdir().unwrap();
        // As a single process, it is all gone when it is killed.
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log error.log crit;
            events {{}}
            http {{
                access_log off;
                client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
                uwsgi_temp_path temp; scgi_temp_path temp;
                limit_req_zone $binary_remote_addr zone=rate:1m rate=20r/s;
                limit_conn_zone $binary_remote_addr zone=connections:1m;
                server {{ listen {address}; location / {{ {limits} proxy_pass {backend}; }} }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut nginx = Self { address, folder, process: None };
        nginx.run().await;
        nginx
    }

    pub async fn run(&mut self) {
        // Debian puts it in a folder that is not on an ordinary user's path.
        let program =
            if Path::new("/usr/sbin/nginx").exists() { "/usr/sbin/nginx" } else { "nginx" };
        let mut command = Command::new(program);
        command.arg("-p").arg(self.folder.path()).args(["-c", "nginx.conf", "-e", "stderr"]);
        self.process = Some(command.spawn().expect("this test needs nginx"));
        let began = Instant::now();
        while TcpStream::connect(self.address).is_err() {
            assert!(began.elapsed() < Duration::from_secs(30), "nginx did not start");
            sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.stop();
    }
}
