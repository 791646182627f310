mod files;
mod remedies;
mod slips;

use super::*;
use crate::proto::vccv::{CcType, CvType};

/// Six lines.
const PW: &str = r#"[[pseudowire]]
name = "a"
interface = "eth0"
next_hop = "192.0.2.2"
local_label = 1001
remote_label = 2001
"#;

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text, Path::new("f.toml")).map_err(|error| error.to_string())
}

fn with(extra: &str) -> Result<Session, String> {
    parse(&format!("{PW}{extra}")).map(|config| config.sessions[0].clone())
}

#[track_caller]
fn refused(extra: &str, line: usize, words: &str) {
    let error = with(extra).unwrap_err();
    assert!(error.starts_with(&format!("f.toml:{line}: ")) && error.contains(words), "{error}");
}

fn types(extra: &str) -> Result<(CcType, CvType), String> {
    let session = with(&format!("local_address = \"192.0.2.1\"\n{extra}"))?;
    let channel = session.encapsulation.channel().unwrap();
    Ok((channel.cc.unwrap(), channel.cv.unwrap()))
}

#[test]
fn defaults_follow_the_control_word() {
    assert_eq!(types(""), Ok((CcType::Ach, CvType::BfdAch)));
    assert_eq!(types("control_word = false"), Ok((CcType::RouterAlert, CvType::BfdUdp)));
    assert_eq!(types("cc = 3\ncv = 0x20"), Ok((CcType::Ttl, CvType::BfdAchStatus)));
}

#[test]
fn only_the_combinations_that_the_rfcs_allow_are_read() {
    let mut accepted = Vec::new();
    for control_word in [true, false] {
        for cc in 1..=4 {
            let read = |cv: &u8| {
                types(&format!("control_word = {control_word}\ncc = {cc}\ncv = {cv}")).is_ok()
            };
            accepted.push([4, 8, 16, 32].iter().filter(|cv| read(cv)).sum::<u8>());
        }
    }
    assert_eq!(accepted, [0x3c, 0x3c, 0x3c, 0, 0, 0x0c, 0x0c, 0x3c]);
}

#[test]
fn errors_give_the_line_the_key_and_the_remedy() {
    refused(
        "intervall = \"1s\"",
        7,
        "pseudowire \"a\": unknown key \"intervall\"; did you mean \"interval\"?",
    );
    refused("interval = 10", 7, "interval: 10 needs a unit; write \"10ms\"");
    refused("interval = \"999us\"", 7, "use \"1ms\"");
    refused("interval = 10ms", 7, "not valid TOML at interval");
    refused("multiplier = 0", 7, "from 1 to 255");
    refused(
        "control_word = false\ncv = \"bfd-ach\"",
        8,
        "needs a control word (RFC 5885 §3.3); use \"bfd-udp\"",
    );
    refused("cv = \"bfd-udp\"", 7, "local_address");
    refused("vlans = [1, 2, 3]", 7, "at most 2");
    refused("next_hop_mac = \"02:00:00:00:00:02\"", 7, "exclude each other");
    refused("cc = \"router-alert\"\ntunnel_labels = [16,17,18,19,20,21,22]", 8, "9 labels");
    refused("profile = \"fats\"\n[profile.fast]", 7, "did you mean \"fast\"?");
    refused("[[pseudowire]]\nname = \"b\"", 7, "interface is missing");
    refused(PW, 8, "name is used by another session");
    refused(&PW.replace("\"a\"", "\"b\""), 11, "local_label is already used by \"a\"");
    refused("[daemon]\nlocal_tunnel_labels = [1001]", 5, "local_tunnel_labels");
    refused("[deamon]", 7, "did you mean \"daemon\"?");
    assert!(parse("version = 2\nnovelty = 1").unwrap_err().contains("upgrade"));
}

#[test]
fn a_session_overrides_its_profile() {
    let session = with(
        "profile = \"p\"\nrx_interval = \"3.3ms\"\n[profile.p]\ninterval = \"1s\"\nmultiplier = 5",
    );
    let timers = session.unwrap().plan.timers;
    assert_eq!((timers.tx, timers.rx, timers.multiplier), (1_000_000, 3300, 5));
}

#[test]
fn intervals_may_be_typed_in_many_ways() {
    for text in ["10ms", "10 ms", "10MS", " 10 Ms ", "0.01s", "10000us", "10000µs", "10 msec"] {
        assert_eq!(with(&format!("interval = {text:?}")).unwrap().plan.timers.tx, 10_000, "{text}");
    }
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let windows = format!("\u{feff}{}", PW.replace('\n', "\r\n"));
    let le: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let be: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [windows.as_bytes(), &le, &le[2..], &be, &be[2..]] {
        assert_eq!(text::decode(bytes.to_vec()).unwrap(), PW);
    }
    assert!(text::decode(b"a\n# caf\xe9\n".to_vec()).unwrap_err().contains("line 2"));
}

#[test]
fn sessions_are_found_in_any_toml_layout() {
    let inline = r#"pseudowire = [
{ name = "a", interface = "eth0", next_hop = "192.0.2.2", local_label = 1001, remote_label = 2001 },
]"#;
    assert_eq!(parse(inline).unwrap().sessions, parse(PW).unwrap().sessions);
    let decoy = format!("[daemon]\npin_dir = '''\n[[pseudowire]]\n'''\n{PW}");
    assert_eq!(parse(&decoy).unwrap().sessions.len(), 1);
}

#[test]
fn an_unusable_key_is_an_error_that_does_not_quote_it() {
    for auth in [
        "type = 'keyed-md5', key_id = 1, key = 'hunter2-hunter2-17'",
        "type = 'keyed-md5', key_id = 1, key = ''",
        "type = 'keyed-md5', key_id = 1",
        "type = 'keyed-md5', key_id = 1, key_hex = 'hunter2'",
        "type = 'keyed-md5', key_id = 1, key = hunter2",
        "type = 'keyed-md5', key_id = 1, key_file = 'absent'",
        "type = 'keyed-md5', key_id = 1, key = 'hunter2', accept = [{ key_id = 1, key = 'hunter2' }]",
        "type = 'none', key = 'hunter2'",
        "key_id = 1, key = 'hunter2'",
    ] {
        let error = with(&format!("auth = {{ {auth} }}")).unwrap_err();
        assert!(error.starts_with("f.toml:7: ") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_key_reads_alike_as_text_as_hex_and_from_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a\0b\r\n").unwrap();
    let keys = |key: &str| {
        with(&format!("auth = {{ type = 'simple', key_id = 1, {key} }}"))
            .unwrap()
            .plan
            .keys
            .unwrap()
    };
    assert_eq!(keys("key_hex = '61:00:62'"), keys(r#"key = "a\u0000b""#));
    assert_eq!(keys("key_hex = '610062'"), keys(&format!("key_file = {:?}", file.path())));
}

#[test]
fn capabilities_as_masks_or_bytes_choose_the_types() {
    let chosen = Ok((CcType::RouterAlert, CvType::BfdAch));
    assert_eq!(
        types("advertised = { cc = 7, cv = 0x14 }\nreceived = { cc = 6, cv = 0x3c }"),
        chosen
    );
    assert_eq!(types("advertised = '0c 04 07 14'\nreceived = '010405dc0c04063c'"), chosen);
    refused("advertised = '0c00'", 7, "length below 2");
    refused("advertised = { cc = 1, cv = 4 }", 7, "local_address");
    refused("advertised = { cc = 1, cv = 0x10 }\ncc = 1", 8, "remove it");
}

#[test]
fn features_that_do_not_go_together_are_refused() {
    let both = "local_address = '192.0.2.1'\nremote_address = '192.0.2.2'\n";
    refused("ping = ['icmp']", 7, "remote_address");
    refused(&format!("{both}ping = ['lsp']"), 9, "pw_id");
    refused("ping_interval = '1s'", 7, "add ping");
    refused("static_status = true\ncv = 0x20", 8, "RFC 6478");
    refused(
        &format!("{both}l2tpv3 = {{ local_session_id = 1, remote_session_id = 1 }}"),
        5,
        "is for MPLS",
    );
    let mep = "[[mep]]\nname = 'm'\ninterface = 'e'\nnext_hop = '192.0.2.2'\n";
    refused(&format!("{mep}path = 'section'\nlocal_label = 99"), 12, "only the GAL");
    refused(&format!("{mep}path = 'section'\nmode = 'cc-cv'"), 7, "if_num = 1");
    refused(
        &format!("{mep}path = 'section'\nlocal_id = {{ node_id = 1, lsp = 1 }}"),
        12,
        "unknown key \"lsp\"",
    );
}

#[test]
fn an_empty_file_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(Config::load(file.path()).unwrap_err().to_string().contains("it is empty"));
}

const FORWARD: &str = "forward = true\nattachment_circuit = 'eth2'\n";

/// `a` and `b`, which both forward.
fn two(first: &str, second: &str) -> Result<Config, String> {
    let other = PW.replace("\"a\"", "\"b\"").replace("001", "002");
    parse(&format!("{PW}{FORWARD}{first}\n{other}{FORWARD}{second}"))
}

#[test]
fn forwarding_is_off_unless_asked_for_and_then_tells_a_static_peer() {
    let [plain, forwarding] =
        ["attachment_circuit = 'eth2'", FORWARD].map(|keys| with(keys).unwrap());
    let summary = |s: &Session| {
        (s.forward().is_some(), s.admin_down_fails, s.service.as_ref().unwrap().signals_status())
    };
    assert_eq!(
        [summary(&plain), summary(&forwarding)],
        [(false, false, false), (true, true, true)]
    );
    refused("circuit_vlan = 7", 7, "goes with forward = true");
    refused("forward = true", 1, "attachment_circuit");
    for (keys, words) in [
        ("circuit_vlan = 4095", "4094"),
        ("revertive = false\ncv = 'none'", "different pseudowires"),
        ("keep_vlan = true", "goes with circuit_vlan"),
        ("pw_type = 1", "only Ethernet"),
        ("customer_class = 8", "from 0 to 7, or \"priority\""),
        ("backup_for = 'a'", "name the primary"),
        ("circuit_vlan = 7\ndrop_carrier = true", "other VLANs"),
    ] {
        refused(&format!("{FORWARD}{keys}"), 9, words);
    }
    refused("forward = true\nattachment_circuit = 'eth0'", 8, "reaches the core");
}

#[test]
fn a_circuit_has_one_primary_and_at_most_one_backup_in_any_order() {
    for (first, second) in [
        ("circuit_vlan = 7", "circuit_vlan = 8"),
        ("circuit_vlan = 7", "backup_for = 'a'"),
        ("backup_for = 'b'", ""),
    ] {
        two(first, second).unwrap();
    }
    for (first, second, words) in [
        ("", "", "add backup_for = \"a\""),
        ("", "circuit_vlan = 7", "a whole port has room for no other"),
        ("circuit_vlan = 7", "", "a whole port has room for no other"),
        ("circuit_vlan = 7", "circuit_vlan = 8\nbackup_for = 'a'", "has another VLAN"),
        ("circuit_vlan = 7", "backup_for = 'a'\ndrop_carrier = true", "other VLANs"),
        ("backup_for = 'b'", "backup_for = 'a'", "is itself a backup"),
        ("backup_for = 'c'", "backup_for = 'c'", "already the backup"),
        ("", "backup_for = 'a'\nstandby = true", "from ever taking over"),
    ] {
        let error = two(first, second).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
