//! metrics-exporter-statsd, which sends a gauge only when it is set.

use std::net::UdpSocket;

use metrics_exporter_statsd::{StatsdBuilder, StatsdRecorder};
use tower::Service;

use super::*;

/// A statsd server on loopback, which sums counters and keeps the last value of each gauge. Of a
/// histogram it keeps the count in thousands, and the sum.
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
        self.read_to_end()
    }

    fn read_to_end(&mut self) -> Series {
        let mut packet = [0; 512];
        loop {
            let length = self.socket.recv(&mut packet).unwrap();
            let line = str::from_utf8(&packet[..length]).unwrap().trim_end();
            let Some(line) = line
                .strip_prefix("more_executors_")
                .or(line.starts_with("taskwright_").then_some(line))
            else {
                return self.series.clone();
            };
            let (name, rest) = line.split_once(':').unwrap();
            let [value, sort, tags] = rest.split('|').collect::<Vec<_>>()[..] else { panic!() };
            let labels = tags.replace("#", "").replace("type:", "").replace("executor:", "");
            let kept =
                self.series.entry(format!("{name} {}", labels.replace(',', " "))).or_default();
            *kept = value.parse::<f64>().unwrap()
                + match sort {
                    "c" => *kept,
                    "h" => *kept + 1000.0,
                    _ => 0.0,
                };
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

#[tokio::test(start_paused = true)]
async fn statsd_gets_each_sample_of_a_monitor() {
    let (mut server, recorder) = Server::start();
    let _installed = metrics_024::set_default_local_recorder(&recorder);
    // The socket holds only so many packets, so they are read as they come.
    let series = std::thread::spawn(move || server.read_to_end());
    monitor::make_traffic().await;
    metrics_024::counter!("end").increment(1);
    let series = series.join().unwrap();
    let series =
        series.iter().filter_map(|(name, value)| Some((name.strip_prefix("taskwright_")?, *value)));
    let expected = [
        ("attempt_duration_seconds outcome:ok api", 4001.0),
        ("call_duration_seconds outcome:ok api", 4001.5),
        ("call_duration_seconds outcome:refused api", 2000.0),
        ("job_duration_seconds outcome:ok jobs", 2000.5),
        ("job_wait_seconds jobs", 2000.25),
        ("queue_wait_seconds layer:throttle api", 4000.5),
        ("refused_total layer:scheduler reason:queue_full jobs", 0.0),
        ("refused_total layer:throttle reason:queue_full api", 2.0),
    ];
    assert_eq!(Vec::from_iter(series), expected);
}
