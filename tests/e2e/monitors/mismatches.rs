//! Every way in which two ends can disagree: each is named, or has a list of things to check.

use vccv_user::api::Session;

use crate::support::inspect::says;
use crate::support::*;

/// A session's name, its kind, the keys at our end and at the peer, and what we must say.
/// `IN` and `OUT` are the labels or IDs that each end would have if they agreed.
type Case = (&'static str, &'static str, &'static str, &'static str, &'static str);

const LABELS: &str = "local_label = IN\nremote_label = OUT\n";

const PSEUDOWIRES: &[Case] = &[
    (
        "swapped",
        "pw",
        "",
        "local_label = OUT\nremote_label = IN",
        "BFD arrives on eth0 with label OUT, which is this pseudowire's remote_label; are the labels swapped?",
    ),
    (
        "wrong-label",
        "pw",
        "",
        "local_label = IN\nremote_label = NEAR",
        "with label NEAR, and local_label is IN; set local_label = NEAR",
    ),
    (
        "both-wrong",
        "pw",
        "",
        "local_label = FAR\nremote_label = NEAR",
        "nothing received; perhaps because BFD arrives on eth0 with label NEAR",
    ),
    (
        "unheard",
        "pw",
        "",
        "local_label = FAR\nremote_label = OUT",
        "the peer must receive on label OUT",
    ),
    (
        "tunnel",
        "pw",
        "",
        "tunnel_labels = [0, 16001]",
        "under tunnel label 16001, which does not end here; have the hop before pop it, or, if it is this PE's own, add 16001 to local_tunnel_labels",
    ),
    (
        "tagged",
        "pw",
        "",
        "vlans = [20]",
        "with VLAN 20, and this session expects no VLAN tag; set vlans = [20]",
    ),
    (
        "other-vlan",
        "pw",
        "vlans = [10]",
        "vlans = [20, 30]",
        "with VLAN 20/30, and this session expects VLAN 10; set vlans = [20, 30]",
    ),
    ("untagged", "pw", "vlans = [10]", "", "remove vlans"),
    (
        "other-port",
        "pw",
        "interface = 'eth1'\nnext_hop_mac = '02:00:00:00:00:02'",
        "",
        "on eth0 instead of eth1; change interface, or add that to also_receive_on",
    ),
    (
        "other-mac",
        "pw",
        "",
        "next_hop_mac = '02:00:00:00:00:77'",
        "addressed to 02:00:00:00:00:77, which is not this host's MAC",
    ),
    (
        "two-faults",
        "pw",
        "",
        "vlans = [20]\ntunnel_labels = [16001]",
        "or change the peer. It also comes under tunnel label 16001",
    ),
    (
        "no-word",
        "pw",
        "",
        "control_word = false\nV4",
        "with no control word, and this session has one; set control_word = false",
    ),
    ("no-word-ttl", "pw", "", "control_word = false\ncc = 'ttl'\nV4", "with no control word"),
    ("no-word-gal", "pw", "", "control_word = false\ncc = 'gal'\nV4", "with no control word"),
    (
        "word",
        "pw",
        "control_word = false\nV4",
        "",
        "with a control word, and this session has none; set control_word = true",
    ),
    ("word-alert", "pw", "control_word = false\nV4", "cc = 'router-alert'", "with a control word"),
    (
        "cc-alert",
        "pw",
        "",
        "cc = 'router-alert'",
        "as CC type \"router-alert\", and this session uses \"ach\"; set cc = \"router-alert\"",
    ),
    (
        "cc-ach",
        "pw",
        "cc = 'ttl'",
        "flow_label = 99999",
        "as CC type \"ach\", and this session uses \"ttl\"",
    ),
    (
        "cc-ttl",
        "pw",
        "control_word = false\nV4",
        "control_word = false\ncc = 'ttl'\nV4",
        "as CC type \"ttl\"",
    ),
    (
        "cc-gal",
        "pw",
        "control_word = false\nV4",
        "control_word = false\ncc = 'gal'\nV4",
        "as CC type \"gal\"",
    ),
    (
        "cv-udp",
        "pw",
        "cv = 'bfd-ach-status'",
        "cv = 'bfd-udp'\nV4",
        "as CV type \"bfd-udp\", and this session uses \"bfd-ach-status\"; set cv = \"bfd-udp-status\"",
    ),
    ("cv-ach", "pw", "cv = 'bfd-udp'\nV4", "", "as CV type \"bfd-ach\""),
    (
        "cv-none",
        "pw",
        "cv = 'none'\nping = ['icmp']\nping_interval = '1s'\nV4",
        "",
        "and this session uses \"none\"",
    ),
    (
        "family",
        "pw",
        "cv = 'bfd-udp'\nV4",
        "cv = 'bfd-udp'\nV6",
        "in IPv6, and local_address is not",
    ),
    (
        "peer-pings",
        "pw",
        "",
        "ping = ['icmp']\nping_interval = '1s'\nV4",
        "an ICMP ping arrives on eth0 and is not enabled; add \"icmp\" to ping",
    ),
    (
        "peer-status",
        "pw",
        "",
        "static_status = true\nstandby = true\nstatus_refresh = '1s'",
        "set static_status = true",
    ),
    (
        "bfd-status",
        "pw",
        "",
        "cv = 'bfd-ach-status'\nattachment_circuit = 'absent'",
        "reports a fault beyond it; CV type \"bfd-ach\" carries no status, so set cv = \"bfd-ach-status\"",
    ),
    (
        "auth",
        "pw",
        "",
        "auth = { type = 'simple', key_id = 1, key = 'k' }",
        "give both ends the same type, key_id and key",
    ),
    (
        "absent",
        "pw",
        "",
        "cv = 'none'",
        "the peer must use a control word, CC type \"ach\" and CV type \"bfd-ach\"",
    ),
    (
        "peer-is-mep",
        "pw|mep",
        "",
        "path = 'pseudowire'",
        "MPLS-TP CC arrives on eth0 and this session runs VCCV",
    ),
];

const MEPS: &[Case] = &[
    (
        "swapped",
        "mep",
        "path = 'lsp'",
        "path = 'lsp'\nlocal_label = OUT\nremote_label = IN",
        "this MEP's remote_label; are the labels swapped?",
    ),
    (
        "wrong-label",
        "mep",
        "path = 'lsp'",
        "path = 'lsp'\nlocal_label = IN\nremote_label = NEAR",
        "set local_label = NEAR",
    ),
    (
        "path",
        "mep",
        "path = 'lsp'",
        "path = 'pseudowire'",
        "with no GAL, as on a pseudowire, and path is \"lsp\"",
    ),
    (
        "section",
        "mep",
        "path = 'lsp'\nvlans = [5]",
        "path = 'section'\nvlans = [5]",
        "with the GAL alone, as on a section",
    ),
    (
        "channel",
        "mep",
        "path = 'lsp'",
        "path = 'lsp'\ncc_channel = 'bfd'",
        "on channel 0x0007, and this MEP uses 0x0022; set cc_channel = \"bfd\"",
    ),
    (
        "word",
        "mep",
        "path = 'pseudowire'\ncontrol_word = false",
        "path = 'pseudowire'",
        "with a control word",
    ),
    ("peer-is-vccv", "mep|pw", "path = 'pseudowire'", "", "set cc_channel = \"bfd\""),
    (
        "passive",
        "mep",
        "path = 'lsp'\npassive = true",
        "path = 'lsp'\npassive = true",
        "the peer must be coordinated and not passive",
    ),
    (
        "one-way",
        "mep",
        "path = 'lsp'",
        "path = 'lsp'\nrole = 'source'",
        "one end is one-way, and the other is not",
    ),
    (
        "two-sinks",
        "mep",
        "path = 'lsp'\nrole = 'sink'",
        "path = 'lsp'\nrole = 'sink'",
        "the peer must be a source",
    ),
    (
        "period",
        "mep",
        "path = 'lsp'\nfixed_timers = true",
        "path = 'lsp'\nfixed_timers = true\ntx_interval = '200ms'\nrx_interval = '200ms'",
        "the same interval and multiplier",
    ),
    (
        "id",
        "mep",
        "path = 'lsp'",
        "path = 'lsp'\nlocal_id = { node_id = 1, tunnel = 1, lsp = 1 }\nremote_id = { node_id = 2, tunnel = 1, lsp = 1 }",
        "mis-connected to the MEP with",
    ),
];

/// A section is here because among the MEPs it would take the other section's frames for its own.
const OTHERS: &[Case] = &[
    (
        "not-section",
        "mep",
        "path = 'section'\nvlans = [6]",
        "path = 'lsp'\nvlans = [6]",
        "with a label above the GAL, and path is \"section\"",
    ),
    (
        "swapped",
        "l2tp",
        "",
        "local_session_id = OUT, remote_session_id = IN",
        "remote_session_id; are the IDs swapped?",
    ),
    (
        "wrong-id",
        "l2tp",
        "",
        "local_session_id = IN, remote_session_id = NEAR",
        "set local_session_id = NEAR",
    ),
    (
        "over-ip",
        "l2tp",
        "",
        "transport = 'ip'",
        "directly over IP, and this session runs over UDP; set transport = \"ip\"",
    ),
    ("over-udp", "l2tp", "transport = 'ip'", "", "set transport = \"udp\""),
    ("our-port", "l2tp", "", "remote_port = 1702", "for UDP port 1702, and local_port is 1701"),
    (
        "its-port",
        "l2tp",
        "",
        "local_port = 1702",
        "make remote_address and remote_port those that the peer sends from",
    ),
    (
        "cookie",
        "l2tp",
        "local_cookie = '01020304'",
        "remote_cookie = '01020305'",
        "cookie is not local_cookie",
    ),
    (
        "no-cookie",
        "l2tp",
        "local_cookie = '01020304'",
        "",
        "with a cookie of 0 bytes, and local_cookie has 4",
    ),
    (
        "long-cookie",
        "l2tp",
        "",
        "remote_cookie = '0102030405060708'",
        "with a cookie of 8 bytes, and local_cookie has 0",
    ),
    (
        "source",
        "ip",
        "local_address = '10.0.1.1'\nremote_address = '10.0.1.2'",
        "local_address = '10.0.1.3'\nremote_address = '10.0.1.1'",
        "from 10.0.1.3, and remote_address is 10.0.1.2; set remote_address = \"10.0.1.3\"",
    ),
    (
        "destination",
        "ip",
        "local_address = '10.0.2.1'\nremote_address = '10.0.2.2'",
        "local_address = '10.0.2.2'\nremote_address = '10.0.2.3'",
        "for 10.0.2.3, and local_address is 10.0.2.1",
    ),
    (
        "family",
        "ip",
        "local_address = '2001:db8::1'\nremote_address = '2001:db8::2'\nvlans = [3]",
        "local_address = '10.0.3.2'\nremote_address = '10.0.3.1'\nvlans = [3]",
        "from 10.0.3.2 for 10.0.3.1",
    ),
    (
        "vlan",
        "ip",
        "local_address = '10.0.4.1'\nremote_address = '10.0.4.2'",
        "local_address = '10.0.4.2'\nremote_address = '10.0.4.1'\nvlans = [4]",
        "set vlans = [4]",
    ),
];

fn fill(text: &str, side: Side, index: usize) -> String {
    let number = |side: Side| label(side, 100 * index as u32);
    let (own, other) = (number(side), number(side.other()));
    text.replace("NEAR", &(number(A) + 1).to_string())
        .replace("FAR", &(number(B) + 1).to_string())
        .replace("= IN", &format!("= {own}"))
        .replace(" IN", &format!(" {own}"))
        .replace("OUT", &other.to_string())
        .replace("V4", &addresses(side, false))
        .replace("V6", &addresses(side, true))
}

fn config(cases: &[Case], side: Side) -> String {
    let session = |(index, &(name, kinds, ours, theirs, _)): (usize, &Case)| {
        let kind = kinds.split('|').cycle().nth(side as usize).unwrap();
        let keys = [ours, theirs][side as usize];
        let next_hop = format!("next_hop_mac = '{}'\n", side.other().mac());
        let (kind, keys) = match kind {
            "ip" => ("ip_peer", format!("{next_hop}{keys}")),
            "l2tp" => {
                let ids = if keys.contains("_id") {
                    ""
                } else {
                    "local_session_id = IN, remote_session_id = OUT"
                };
                let all = [ids, keys].join(", ");
                ("pseudowire", format!("V4l2tpv3 = {{ {} }}", all.trim_matches([',', ' '])))
            }
            _ => {
                let labels = if keys.contains("local_label") || keys.contains("section") {
                    ""
                } else {
                    LABELS
                };
                let next_hop = if keys.contains("next_hop") { "" } else { &next_hop };
                (
                    if kind == "pw" { "pseudowire" } else { "mep" },
                    format!("{labels}{next_hop}{keys}"),
                )
            }
        };
        table(kind, name, side, TIMERS, &fill(&keys, side, index))
    };
    cases.iter().enumerate().map(session).collect()
}

fn all_that_it_says(session: &Session) -> String {
    let detail = session.detail.as_ref().unwrap();
    session
        .reason
        .iter()
        .chain(&detail.hints)
        .chain(&detail.checks)
        .map(|line| format!("{line}\n"))
        .collect()
}

#[test_case::test_case(PSEUDOWIRES; "pseudowires")]
#[test_case::test_case(MEPS; "meps")]
#[test_case::test_case(OTHERS; "others")]
#[ignore = "needs root; run `cargo xtask test`"]
fn each_disagreement_is_named(cases: &[Case]) {
    let lab = Lab::bridged().unwrap();
    lab.cable(A, "eth1", "spare").unwrap();
    lab.side(A).ip("link set eth0 promisc on").unwrap();
    let [a, _b] = Side::BOTH.map(|side| Vccvd::start(&lab, side, &config(cases, side)).unwrap());
    let mut wrong: Vec<String> = Vec::new();
    let result = wait::until("every diagnosis", || {
        wrong.clear();
        for (index, &(name, .., words)) in cases.iter().enumerate() {
            let session = a.session(name)?;
            let (said, has_checks) =
                (all_that_it_says(&session), !session.detail.unwrap().checks.is_empty());
            if !said.contains(&fill(words, A, index)) || has_checks == (session.state == State::Up)
            {
                wrong.push(format!("{name}: {said}"));
            }
        }
        Ok(wrong.is_empty())
    });
    assert!(result.is_ok(), "{}", wrong.join("\n"));
}

#[test]
#[ignore = "needs root; run `cargo xtask test`"]
fn the_named_key_mends_the_session_and_a_mended_fault_is_not_named_again() {
    let lab = Lab::bridged().unwrap();
    let ours = |daemon: &str, keys: &str| {
        daemon.to_owned() + &pseudowires(A, 0..1, &format!("{TIMERS}{keys}"))
    };
    let a = Vccvd::start(&lab, A, &ours("", "")).unwrap();
    let keys = format!("{TIMERS}vlans = [20]\ntunnel_labels = [16001]");
    let _b = Vccvd::start(&lab, B, &pseudowires(B, 0..1, &keys)).unwrap();
    says(&a, "pw0", "set vlans = [20]");
    assert_contains(&a.ctl("show").unwrap(), &["BFD arrives on eth0 with VLAN 20"]);
    assert_contains(&a.ctl("show pw0").unwrap(), &["Check ", "the peer must send with label 1000"]);
    a.rewrite(&ours("", "vlans = [20]")).unwrap();
    a.ctl("reload").unwrap();
    says(&a, "pw0", "BFD arrives on eth0 under tunnel label 16001");
    a.rewrite(&ours("local_tunnel_labels = [16001]\n", "vlans = [20]")).unwrap();
    a.ctl("reload").unwrap();
    assert_eq!(all_that_it_says(&a.wait_for("pw0", |s| s.state == State::Up).unwrap()), "");
}
