//! The Prometheus metrics.

use std::process::Command;

use crate::support::inspect::scrape;
use crate::support::*;

const ODD_NAME: &str = r#"é "q" \ {x}"#;

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn metrics_pass_promtool_and_cover_the_examples_and_the_manual() {
    let lab = Lab::bridged().unwrap();
    let config = |side, each: bool| {
        format!("metrics = '127.0.0.1:9885'\nsession_metrics = {each}\n")
            + &pseudowires(side, 0..600, "interval = '1s'")
                .replace("\"pw0\"", &format!("'{ODD_NAME}'"))
    };
    let [a, _b] = Vccvd::pair(&lab, |side| config(side, true)).unwrap();
    let text = scrape(&lab);
    std::fs::write(lab.file("metrics"), &text).unwrap();
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(lab.file("metrics")).unwrap()),
    )
    .unwrap();
    assert_contains(&text, &["vccv_sessions_up 600", r#"name="é \"q\" \\ {x}"} 1"#]);
    let read = |path: &str| std::fs::read_to_string(source(path)).unwrap();
    let examples =
        read("examples/monitoring/alerts.yml") + &read("examples/monitoring/grafana.json");
    for name in examples
        .split(|c: char| c != '_' && !c.is_alphanumeric())
        .filter(|word| word.starts_with("vccv_"))
    {
        assert!(text.contains(&format!("# TYPE {name} ")), "{name}");
    }
    let names: Vec<&str> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert_contains(&read("docs/metrics.md"), &names);
    output(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(source("examples/monitoring/alerts.test.yml")),
    )
    .unwrap();
    a.rewrite(&config(A, false)).unwrap();
    a.ctl("reload").unwrap();
    assert!(!scrape(&lab).contains("vccv_session_up"));
}
