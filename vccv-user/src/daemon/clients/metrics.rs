//! Prometheus metrics, made at each scrape from the same replies that `vccvctl` gets.
//!
//! The `prometheus` crate encodes them. Its registry is not used: it would keep every
//! session's series in memory between scrapes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Encoder, TextEncoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{show, stats};
use crate::api::{
    Engine, Filter, Forwarding, Interface, ServiceCounts, ServiceStatus, Session, Stats,
};
use crate::daemon::monitors::engines::SNAPSHOTS_PER_JOB;
use crate::daemon::services::Service;
use crate::daemon::shell::Daemon;
use crate::dataplane::Mode;
use crate::proto::ldp::Phase;
use crate::proto::time::{Instant, SECOND};
use crate::wire::bfd::State;

const MAX_SCRAPERS: usize = 4;
const MAX_REQUEST: u64 = 16 << 10;

#[derive(Default)]
struct Families(BTreeMap<&'static str, MetricFamily>);

impl Families {
    /// A name that ends in `_total` makes a counter.
    fn add(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        let is_counter = name.ends_with("_total");
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("vccv_{name}"));
            family.set_help(help.into());
            family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
            family
        });
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        if is_counter {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        family.mut_metric().push(metric);
    }

    fn add_stats(&mut self, s: &Stats) {
        self.add("build_info", "The daemon's version.", &[("version", &s.version)], 1.0);
        self.add("uptime_seconds", "Time since this process started.", &[], s.uptime_s as f64);
        self.add("sessions", "Configured sessions.", &[], s.sessions as f64);
        self.add("sessions_up", "Sessions that are Up.", &[], s.sessions_up as f64);
        self.add(
            "sessions_admin_down",
            "Sessions that are disabled.",
            &[],
            s.sessions_admin_down as f64,
        );
        self.add(
            "sessions_with_defects",
            "Sessions that have a defect.",
            &[],
            s.sessions_with_defects as f64,
        );
        self.add(
            "sessions_unmonitored",
            "Sessions that are in service only because nothing checks them.",
            &[],
            s.sessions_unmonitored as f64,
        );
        self.add("downs_total", "Departures from Up.", &[], s.down_count as f64);
        self.add(
            "hook_failures_total",
            "Hooks that failed or were killed.",
            &[],
            s.hook_failures as f64,
        );
        for (by, count) in [("engine", s.tx_packets), ("stand-in", s.stand_in_packets)] {
            self.add("sent_packets_total", "BFD packets sent.", &[("by", by)], count as f64);
        }
        for (fate, count) in [
            ("absorbed", s.absorbed_packets),
            ("redirected", s.redirected_packets),
            ("passed", s.passed_packets),
        ] {
            self.add(
                "received_packets_total",
                "Frames that the XDP program did not drop.",
                &[("fate", fate)],
                count as f64,
            );
        }
        for (reason, &count) in &s.drops {
            self.add(
                "dropped_packets_total",
                "Packets dropped.",
                &[("reason", reason)],
                count as f64,
            );
        }
        let mut working: BTreeMap<&str, bool> = BTreeMap::new();
        s.interfaces
            .iter()
            .for_each(|i| *working.entry(&i.name).or_insert(true) &= i.attach_mode.is_some());
        for (name, works) in working {
            self.add(
                "interface_ready",
                "Whether the XDP program and the sockets are in place.",
                &[("interface", name)],
                u8::from(works).into(),
            );
        }
        for (name, mode) in s.interfaces.iter().filter_map(|i| Some((&i.name, i.attach_mode?))) {
            let (help, is_generic) = ("Whether XDP runs in generic mode.", mode == Mode::Generic);
            self.add(
                "interface_generic_mode",
                help,
                &[("interface", name)],
                u8::from(is_generic).into(),
            );
        }
        s.interfaces.iter().for_each(|interface| self.add_transmit(interface));
        (0..).zip(&s.engines).for_each(|(index, engine)| self.add_engine(index, engine));
    }

    fn add_service_counts(&mut self, counts: &ServiceCounts) {
        for status in ServiceStatus::ALL {
            let labels = &[("status", status.name())];
            self.add("services", "Services, by status.", labels, counts.of(status) as f64);
        }
    }

    fn add_service(&mut self, now: Instant, service: &Service) {
        let (name, history) = (("name", service.name()), service.history());
        let labels = &[name, ("status", history.status().name())];
        self.add("service_status", "1 for the status that the service has.", labels, 1.0);
        let help = "The service's falls from up or degraded to down.";
        self.add("service_outages_total", help, &[name], history.outages().into());
        let (help, seconds) = (
            "The time that those outages have lasted.",
            history.unavailable(now) as f64 / SECOND as f64,
        );
        self.add("service_unavailable_seconds_total", help, &[name], seconds);
    }

    fn add_transmit(&mut self, interface: &Interface) {
        let Some(t) = &interface.transmit else { return };
        let labels = &[("interface", interface.name.as_str())];
        let help = "Packets that left in bursts.";
        self.add("burst_packets_total", help, labels, t.burst_packets as f64);
        let help = "Packets of a burst that the driver refused, and that went through AF_XDP.";
        self.add("burst_refused_packets_total", help, labels, t.burst_refused as f64);
    }

    fn add_engine(&mut self, index: usize, e: &Engine) {
        let (index, seconds) = (index.to_string(), |us: u64| us as f64 / 1e6);
        let engine = &[("engine", index.as_str())];
        self.add(
            "engine_busy_seconds_total",
            "Time that an engine was not idle.",
            engine,
            seconds(e.busy_us),
        );
        self.add(
            "engine_stalls_total",
            "Times that an engine could not run for a millisecond or more.",
            engine,
            e.stalls as f64,
        );
        self.add(
            "engine_longest_stall_seconds",
            "The longest such time.",
            engine,
            seconds(e.longest_stall_us),
        );
        self.add(
            "engine_lateness_p99_seconds",
            "Timer lateness since the start, 99th percentile.",
            engine,
            seconds(e.timer_lateness.p99_us),
        );
        self.add(
            "engine_stretch_ratio",
            "Intervals over those configured; above 1 in overload.",
            engine,
            f64::from(e.stretch_percent) / 100.0,
        );
        let help = "Whether an engine is overloaded, and can lengthen no more intervals.";
        self.add("engine_full", help, engine, u8::from(e.full).into());
        let help = "Sessions that wait for room, to come Up or to speed up.";
        self.add("engine_sessions_waiting", help, engine, e.sessions_waiting as f64);
        let help = "Stalls in which the CPU itself stood still.";
        self.add("engine_host_stalls_total", help, engine, e.host_stalls as f64);
        let help = "Stalls in which the kernel throttled an engine, or ran something else.";
        self.add("engine_scheduler_stalls_total", help, engine, e.scheduler_stalls as f64);
    }

    /// `interface` is the configured one, so that a reroute starts no new series.
    fn add_session(&mut self, s: &Session, interface: &str) {
        let labels = &[("interface", interface), ("kind", s.kind.name()), ("name", &s.name)];
        self.add(
            "session_up",
            "Whether the session is Up.",
            labels,
            u8::from(s.state == State::Up).into(),
        );
        self.add(
            "session_in_service",
            "Whether BFD, the circuit and the peer all agree.",
            labels,
            u8::from(s.in_service).into(),
        );
        self.add(
            "session_monitored",
            "Whether BFD or periodic pings check the path.",
            labels,
            u8::from(s.monitored).into(),
        );
        self.add(
            "session_detection_seconds",
            "The negotiated detection time.",
            labels,
            s.detection_time_us as f64 / 1e6,
        );
        self.add(
            "session_downs_total",
            "The session's departures from Up.",
            labels,
            s.down_count.into(),
        );
        self.add(
            "session_received_packets_total",
            "BFD packets accepted.",
            labels,
            s.rx_packets as f64,
        );
        self.add("session_sent_packets_total", "BFD packets sent.", labels, s.tx_packets as f64);
        for defect in &s.defects {
            self.add(
                "session_defect",
                "1 for each defect that is present.",
                &[("defect", &defect.to_string()), labels[2]],
                1.0,
            );
        }
        s.forwarding.iter().for_each(|forwarding| self.add_forwarding(labels[2], forwarding));
    }

    fn add_forwarding(&mut self, name: (&str, &str), f: &Forwarding) {
        let help = "Whether the pseudowire carries its circuit's frames now.";
        self.add("forwarding_active", help, &[name], u8::from(f.active).into());
        for (direction, frames, bytes) in
            [("tx", f.tx_frames, f.tx_bytes), ("rx", f.rx_frames, f.rx_bytes)]
        {
            let labels = &[("direction", direction), name];
            self.add(
                "forwarding_frames_total",
                "Customers' frames; tx is to the core.",
                labels,
                frames as f64,
            );
            self.add(
                "forwarding_bytes_total",
                "Their bytes, as on the circuit.",
                labels,
                bytes as f64,
            );
        }
        for (reason, &count) in f.dropped.iter().filter(|(_, count)| **count != 0) {
            let labels = &[name, ("reason", reason)];
            self.add(
                "forwarding_dropped_frames_total",
                "Customers' frames dropped.",
                labels,
                count as f64,
            );
        }
    }
}

async fn render(daemon: &Daemon) -> Result<Vec<u8>> {
    let mut families = Families::default();
    let stats = stats::stats(daemon).await?;
    families.add_stats(&stats.stats);
    families.add_service_counts(&stats.services);
    for neighbor in daemon.describe_ldp().iter().flat_map(|ldp| &ldp.neighbors) {
        let is_up = u8::from(neighbor.state == Phase::Operational);
        families.add(
            "ldp_neighbor_up",
            "Whether the LDP session is up.",
            &[("neighbor", &neighbor.address.to_string())],
            is_up.into(),
        );
    }
    let ids = if daemon.pe().settings.daemon().session_metrics {
        daemon.pe().monitors.ids()
    } else {
        Vec::new()
    };
    // Each family's lines must stand together, so they are gathered as text, which is far smaller.
    let mut texts: BTreeMap<&str, Vec<u8>> = BTreeMap::new();
    for chunk in std::iter::once(&[][..]).chain(ids.chunks(SNAPSHOTS_PER_JOB)) {
        for session in show::sessions(daemon, chunk, &Filter::default()).await? {
            let pe = daemon.pe();
            let Some(monitor) = pe.monitors.named(&session.name) else { continue };
            families.add_session(&session, &monitor.config().interface);
            let service = pe.pseudowires.of(monitor.id()).and_then(|it| pe.services.of(it.id()));
            if let Some((_, service)) =
                service.filter(|(_, service)| service.name() == session.name)
            {
                families.add_service(pe.now(), service);
            }
        }
        for (name, family) in std::mem::take(&mut families.0) {
            let (mut lines, text) = (Vec::new(), texts.entry(name).or_default());
            TextEncoder::new().encode(&[family], &mut lines)?;
            let heading = if text.is_empty() { 0 } else { 2 };
            text.extend(lines.split_inclusive(|&byte| byte == b'\n').skip(heading).flatten());
        }
    }
    Ok(texts.into_values().flatten().collect())
}

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| {
        format!("metrics: cannot listen on {address}; choose another address or port")
    })
}

pub async fn bind_when_free(address: SocketAddr) -> TcpListener {
    let mut attempts: u64 = 0;
    loop {
        match bind(address).await {
            Ok(listener) => return listener,
            Err(error) if attempts == 200 => warn!("{error:#}"),
            Err(_) => {}
        }
        attempts += 1;
        sleep(Duration::from_millis(if attempts < 200 { 10 } else { 100 })).await;
    }
}

/// `listener` is absent after a restart, if the old daemon is slow to give the port up.
pub async fn serve(daemon: &Daemon, listener: Option<TcpListener>) -> Result<()> {
    let address = daemon.pe().settings.daemon().metrics;
    let listener = match (listener, address) {
        (Some(listener), _) => listener,
        (None, Some(address)) => bind_when_free(address).await,
        (None, None) => return Ok(()),
    };
    let clients = futures_util::stream::repeat(()).then(|()| listener.accept());
    let answer = async |client: std::io::Result<(TcpStream, SocketAddr)>| match client {
        Ok((stream, _)) => drop(timeout(Duration::from_secs(30), answer(daemon, stream)).await),
        Err(_) => sleep(Duration::from_millis(100)).await,
    };
    clients.for_each_concurrent(MAX_SCRAPERS, answer).await;
    Ok(())
}

async fn answer(daemon: &Daemon, mut stream: TcpStream) -> Result<()> {
    let mut head: Vec<u8> = Vec::new();
    let is_scrape = loop {
        let room = MAX_REQUEST.saturating_sub(head.len() as u64);
        ensure!(
            timeout(Duration::from_secs(2), (&mut stream).take(room).read_buf(&mut head)).await??
                > 0,
            "no request"
        );
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&head)?.is_complete() {
            break request.method == Some("GET")
                && request.path.is_some_and(|path| path.split('?').next() == Some("/metrics"));
        }
    };
    let (status, body) = if is_scrape {
        ("200 OK", render(daemon).await?)
    } else {
        ("404 Not Found", b"The metrics are at /metrics\n".to_vec())
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all(head.as_bytes()).await?;
    Ok(stream.write_all(&body).await?)
}
