//! metrics-exporter-statsd, which sends a gauge only when it is set.

use std::net::UdpSocket;

use metrics_exporter_statsd::{StatsdBuilder, StatsdRecorder};
use tower::Service;

use super::*;

/// A statsd server on loopback, which sums counters and keeps the last value of each gauge.
struct Server {
    socket: UdpSocket,
    series: Series,
}

impl Server {
    fn start() -> (Self, StatsdRecorder) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(secs(60))).unwrap();
        let builder = StatsdBuilder::from("127.0.0.1", socket.local_addr().unwrap().port())
            .with_client_udp_host("127.0.0.1")
            .with_buffer_size(0);
        (Self { socket, series: Series::new() }, builder.build(None).unwrap())
    }

    /// Every series, once all that was sent so far has come.
    fn series(&mut self) -> Series {
        metrics_024::counter!("end").increment(1);
        let mut packet = [0; 512];
        loop {
            let length = self.socket.recv(&mut packet).unwrap();
            let line = str::from_utf8(&packet[..length]).unwrap().trim_end();
            let Some(line) = line.strip_prefix("more_executors_") else {
                return self.series.clone();
            };
            let (name, rest) = line.split_once(':').unwrap();
            let [value, sort, tags] = rest.split('|').collect::<Vec<_>>()[..] else { panic!() };
            let labels = tags.replace("#", "").replace("type:", "").replace("executor:", "");
            let kept =
                self.series.entry(format!("{name} {}", labels.replace(',', " "))).or_default();
            *kept = value.parse::<f64>().unwrap() + if sort == "c" { *kept } else { 0.0 };
        }
    }
}

#[tokio::test(start_paused = true)]
async fn statsd_gets_every_gauge_summed_over_the_layers_of_one_name() {
    let (mut server, recorder) = Server::start();
    let _installed = metrics_024::set_default_local_recorder(&recorder);
    let throttle = || ThrottleLayer::new(1).named("statsd").layer(service_fn(|()| never()));
    let (mut first, mut second) = (throttle(), throttle());
    let calls = [first.call(()), first.call(()), second.call(()), second.call(())];
    let rows = [("throttle", [2, 2, 4, 4, 0, 0], 0.0)];
    assert_eq!(server.series(), expected("statsd", &rows, &[("throttle_queue", 2.0)]));

    after(ms(250), ()).await;
    drop((calls, first));
    let rows = [("throttle", [2, 1, 4, 0, 0, 4], 1.0)];
    assert_eq!(server.series(), expected("statsd", &rows, &[("throttle_queue", 0.0)]));
}
