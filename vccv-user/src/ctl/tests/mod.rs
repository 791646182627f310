//! The commands that speak of services, run against a mock daemon.

pub(super) mod mock;

use clap::Parser;
use mock::{MockDaemon, TIME, service, three_services};
use serde_json::{Value, json};

use super::Arguments;

fn parsed(line: &str) -> Value {
    serde_json::from_str(line).unwrap()
}

#[test]
fn the_list_has_a_row_for_each_service_and_ends_with_counts() {
    let expected = "\
NAME  STATUS    FOR    CIRCUIT        ACTIVE  OUTAGES  UNAVAILABLE  WHY
acme  down      1m15s  eth2           -       1        1m15s        port eth2 has no carrier
bank  degraded  1m15s  eth3 VLAN 100  bank-b  2        4.2s         on backup bank-b: pseudowire bank is down
cafe  up        1m15s  -              cafe    1        31ms         pseudowire cafe works
3 services: 1 up, 1 degraded, 1 down, 0 standby, 0 shutdown
";
    assert_eq!(MockDaemon::with(three_services()).ctl("services"), expected);
}

#[test]
fn the_daemon_filters_and_the_counts_say_so() {
    let daemon = MockDaemon::with(three_services());
    let printed = daemon.ctl("services --status down --search ac");
    let request = &daemon.requests("services")[0];
    assert_eq!((&request["status"], &request["search"]), (&json!("down"), &json!("ac")));
    assert!(printed.starts_with("NAME"), "{printed}");
    assert!(
        printed.ends_with("1 matching service: 0 up, 0 degraded, 1 down, 0 standby, 0 shutdown\n")
    );
    assert!(daemon.ctl("services --status standby").contains("\n0 matching services: "));
}

#[test]
fn the_detail_has_circuits_pseudowires_outages_and_history() {
    let expected = format!(
        "\
bank (point-to-point service)
  Description  Bank, Leeds to York
  Status       degraded for 1m15s
  Why          on backup bank-b: pseudowire bank is down
  Circuit      eth3 VLAN 100 is up
  Pseudowire   bank is down
  Pseudowire   bank-b is up and active
  Outages      2
  Unavailable  4.2s
  History      {TIME}  up        pseudowire bank works
               {TIME}  degraded  on backup bank-b: pseudowire bank is down
"
    );
    assert_eq!(MockDaemon::with(three_services()).ctl("services bank"), expected);
}

#[test]
fn json_is_the_daemons_reply_even_with_a_kind_that_is_unknown_here() {
    let mut services = three_services();
    services[0]["kind"] = "unheard-of".into();
    let printed = MockDaemon::with(services.clone()).ctl("--json services");
    assert_eq!(parsed(&printed), json!({ "services": services }));
}

#[test]
fn an_unknown_name_is_a_failure_and_an_unknown_status_is_wrong_usage() {
    let (printed, result) = MockDaemon::with(three_services()).attempt("services nobody");
    assert_eq!((&*printed, &*result.unwrap_err().to_string()), ("", "no service is named nobody"));
    let usage = Arguments::try_parse_from(["vccvctl", "services", "--status", "init"]);
    assert_eq!(usage.err().map(|error| error.exit_code()), Some(2));
}

#[test]
fn an_older_daemon_is_named_as_such_with_the_remedy() {
    let daemon = MockDaemon::older();
    for line in ["services", "services acme", "--json services", "watch --services"] {
        let (printed, result) = daemon.attempt(line);
        let error = format!("{:#}", result.unwrap_err());
        assert!(error.contains("is older") && error.contains("`vccvctl restart`"), "{error}");
        assert_eq!(printed, "", "{line}");
    }
    assert!(daemon.ctl("stats").contains("Services  unknown to this older vccvd"));
}

#[test]
fn watch_prints_service_events_only_when_asked() {
    let daemon = MockDaemon::with(three_services());
    let session = format!("{TIME}  acme  init -> up: the path is up\n");
    let service = format!("{TIME}  service acme  up -> down: port eth2 has no carrier\n");
    assert_eq!(daemon.attempt("watch").0, session);
    assert_eq!(daemon.attempt("watch --services").0, session + &service);
    let lines: Vec<Value> =
        daemon.attempt("--json watch --services --snapshot").0.lines().map(parsed).collect();
    assert_eq!((lines.len(), &lines[1]), (2, &mock::service_event()));
    assert_eq!(daemon.requests("watch")[2]["snapshot"], true);
}

#[test]
fn stats_counts_services_in_text_and_in_json() {
    let daemon = MockDaemon::with(three_services());
    let line =
        "\nServices  1 up of 3, 1 degraded, 1 down, 0 standby, 0 shutdown\nSessions  1 up of 1";
    assert!(daemon.ctl("stats").contains(line));
    let stats = parsed(&daemon.ctl("--json stats"));
    assert_eq!([&stats["services"], &stats["services_down"], &stats["sessions_up"]], [3, 1, 1]);
    assert!(MockDaemon::with(Vec::new()).ctl("stats").contains("\nServices  0 up of 0"));
}

#[test]
fn show_gains_a_last_line_while_a_service_is_down() {
    let older = MockDaemon::older();
    let one_down = MockDaemon::with(three_services());
    let two_down = MockDaemon::with(["a", "b"].map(|name| service(name, "down", "cut")).into());
    let none_down = MockDaemon::with(three_services().split_off(1));
    let pointer = "see `vccvctl services --status down`\n";
    for line in ["show", "show --state down"] {
        let released = older.ctl(line);
        assert!(released.ends_with("0 admin-down\n"), "{released}");
        assert_eq!(one_down.ctl(line), format!("{released}1 service is down; {pointer}"));
        assert_eq!(two_down.ctl(line), format!("{released}2 services are down; {pointer}"));
        assert_eq!(none_down.ctl(line), released);
    }
}

#[test]
fn show_of_one_session_speaks_only_of_its_own_service() {
    let daemon = MockDaemon::with(three_services());
    let printed = daemon.ctl("show acme");
    let last = printed.lines().last().unwrap();
    assert!(last.starts_with("The service acme is down: port eth2 has no carrier; see"), "{last}");
    for line in ["show cafe", "show an-ip-peer"] {
        assert_eq!(daemon.ctl(line), MockDaemon::older().ctl(line));
    }
}

#[test]
fn show_as_json_is_as_released() {
    let daemon = MockDaemon::with(three_services());
    assert_eq!(daemon.ctl("--json show"), MockDaemon::older().ctl("--json show"));
    assert!(daemon.requests("services").is_empty());
}

#[test]
fn show_succeeds_if_the_daemon_hangs_up_on_the_question_about_services() {
    let daemon = MockDaemon::new(|request| {
        if request["command"] == "services" { Vec::new() } else { mock::released(request) }
    });
    assert_eq!(daemon.ctl("show"), MockDaemon::older().ctl("show"));
}
