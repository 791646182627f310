//! Every name that a release showed to other programs is still there, with its type: the fields of
//! replies, events and pinned maps, the metrics, the commands, and a hook's variables.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::network::{Level, Network};
use super::socket::{ask, replies, sessions};
use crate::support::inspect::{dump, scrape};
use crate::support::*;

/// The lines of a `.names` file.
#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    /// Adds each field's path. A field that has a value gets a second line, with its type.
    fn add_fields(&mut self, path: &str, value: &Value) {
        self.0.insert(path.to_owned());
        let kind = match value {
            Value::Null => return,
            Value::Object(map) => {
                return map.iter().for_each(|(k, v)| self.add_fields(&format!("{path}.{k}"), v));
            }
            Value::Array(items) => {
                return items.iter().for_each(|item| self.add_fields(&format!("{path}[]"), item));
            }
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "fraction",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
        };
        self.0.insert(format!("{path}: {kind}"));
    }

    /// Adds each metric with its type, and each series with the names of all its labels.
    fn add_metrics(&mut self, text: &str) {
        for line in text.lines() {
            if let Some(declaration) = line.strip_prefix("# TYPE ") {
                self.0.insert(format!("metric {}", declaration.replace(' ', ": ")));
            } else if !line.starts_with('#') {
                let (name, labels) = line.split_once(['{', ' ']).unwrap();
                let outside_quotes = labels.split('"').step_by(2);
                let labels =
                    outside_quotes.filter_map(|text| text.trim_matches(',').strip_suffix('='));
                let labels = Vec::from_iter(labels.collect::<BTreeSet<&str>>());
                self.0.insert(format!("metric {name}{{{}}}", labels.join(",")));
            }
        }
    }

    /// Adds each command of `vccvctl`, and each of its options.
    fn add_commands(&mut self, network: &Network) {
        let help = |words: &[&str]| output(network.vccvctl().arg("help").args(words)).unwrap();
        let overview = help(&[]);
        let listed = overview.lines().skip_while(|&line| line != "Commands:").skip(1);
        for command in listed.map_while(|line| line.split_whitespace().next()) {
            self.0.insert(format!("vccvctl {command}"));
            for line in help(&[command]).lines() {
                let options = line.split_whitespace().take_while(|word| word.starts_with('-'));
                let options = options.map(|word| word.trim_end_matches(',')).filter(|w| *w != "-");
                self.0.extend(options.map(|option| format!("vccvctl {command} {option}")));
            }
        }
    }

    fn add_replies(&mut self, network: &Network, daemon: &Vccvd) {
        let mut requests = vec![
            json!({ "command": "stats" }),
            json!({ "command": "ldp" }),
            json!({ "command": "page", "limit": 256 }),
            json!({ "command": "reload" }),
        ];
        let detail = |s: &Value| json!({ "command": "show", "name": s["name"] });
        requests.extend(sessions(daemon).iter().map(detail));
        if network.level == Level::NearMisses {
            daemon.rewrite(&network.config(A).replace("a section", "renamed")).unwrap();
            requests.insert(0, json!({ "command": "reload-dry-run" }));
            requests.extend([
                json!({ "command": "ping", "name": "pw9", "count": 1 }),
                json!({ "command": "rebalance" }),
            ]);
        }
        requests.push(json!({ "command": "clear", "name": "pw0" }));
        for request in &requests {
            let reply = ask(daemon, request);
            assert!(reply["error"].is_null(), "{request}: {reply}");
            self.add_fields(&format!("reply {}", request["command"].as_str().unwrap()), &reply);
        }
        self.add_fields("failure", &ask(daemon, &json!({ "command": "enable", "name": "none" })));
        let capture = json!({ "command": "capture", "names": ["pw0"] });
        self.add_fields("captured", &replies(daemon, &capture).nth(1).unwrap());
    }

    /// Causes an event of each kind that the level has, which leaves the network unsettled.
    fn add_events(&mut self, network: &Network, daemon: &Vccvd) {
        let mut events = replies(daemon, &json!({ "command": "watch", "snapshot": true }));
        let mut read_up_to = |kind: &str| loop {
            let event = events.next().unwrap();
            self.add_fields(&format!("event {}", event["event"].as_str().unwrap()), &event);
            if event["event"] == kind {
                break;
            }
        };
        read_up_to("snapshot");
        network.ctl(daemon, "disable pw0");
        read_up_to("state");
        if network.level == Level::NearMisses {
            network.ctl(daemon, "signal pw4 --received 1,0x10 --remote-label 999");
            read_up_to("signalling");
            network.lab.side(A).ip("route del 10.255.0.2").unwrap();
            read_up_to("path");
            daemon.rewrite("no such key").unwrap();
            daemon.signal(Signal::SIGHUP).unwrap();
            read_up_to("notice");
        }
    }

    /// Brings a network up, and collects what its side A shows.
    fn of(network: &Network) -> Self {
        let (mut names, ([a, _b], _bird)) = (Self::default(), network.bring_up());
        if network.level >= Level::Forwarding {
            // The series of a reason appears with its first drop.
            let jumbo = pe::customer_frame("8100 0064 88b5", 1518);
            network.customers[0].socket().unwrap().send(&jumbo).unwrap();
            wait::until("a drop", || Ok(scrape(&network.lab).contains("too_big"))).unwrap();
        }
        names.add_metrics(&scrape(&network.lab));
        for map in ["labels", "ip_peers", "interfaces", "settings", "counters", "forwarding"] {
            names.add_fields(&format!("map {map}"), &dump(&a, map));
        }
        let variables = std::fs::read_to_string(network.lab.file("pe-a.calls.env")).unwrap();
        let variables = variables.lines().filter_map(|line| Some(line.split_once('=')?.0));
        names.0.extend(variables.filter(|v| v.starts_with("VCCV_")).map(|v| format!("hook {v}")));
        names.add_commands(network);
        names.add_replies(network, &a);
        names.add_events(network, &a);
        names
    }
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn every_name_of_both_releases_is_still_there() {
    let today = Names::of(&Network::new(Level::NearMisses, binary("")));
    for file in ["first.names", "second/second.names"] {
        let released = std::fs::read_to_string(source(&format!("tests/released/{file}"))).unwrap();
        let lost: Vec<&str> = released.lines().filter(|&name| !today.0.contains(name)).collect();
        assert!(!released.is_empty() && lost.is_empty(), "{file} has {lost:#?}");
    }
}
