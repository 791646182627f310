//! Spoils good files in many ways, and does to each what its error says, as an operator would.

use toml::de::DeTable;

use super::*;

const START: &str = "name = 'a'\ninterface = 'eth0'\n";
const ENDS: &str = "local_address = '198.51.100.1'\nremote_address = '198.51.100.2'\n";

fn good_files() -> Vec<String> {
    let labels = "local_label = 3001\nremote_label = 4001\n";
    let pw = format!("[[pseudowire]]\n{START}{ENDS}{labels}");
    let id = |key: &str| {
        format!("[mep.{key}]\nglobal_id = 1\nnode_id = '198.51.100.1'\ntunnel = 1\nlsp = 1\n")
    };
    vec![
        format!(
            "version = 1\n[daemon]\ncpus = [1]\nxdp_mode = 'auto'\nlock_memory = true\nrestart_grace = '2s'\nmetrics = '127.0.0.1:1'\nlocal_tunnel_labels = [99]\ncore_interfaces = ['eth0']\noverload_limit = 2\n{pw}"
        ),
        format!(
            "[profile.p]\ninterval = '10ms'\nmultiplier = 3\nadmin_down = 'hold'\nhook = ['/bin/true']\nhold_down = '1s'\n[profile.p.dampening]\nflaps = 3\n{pw}profile = 'p'\n"
        ),
        format!(
            "{pw}description = 'x'\nnext_hop = '198.51.100.9'\nvlans = [7]\nouter_vlan_protocol = '802.1ad'\ntunnel_labels = [16]\nflow_label = true\ncontrol_word = false\ncc = 'ttl'\ncv = 'bfd-udp'\nping = ['lsp']\nping_interval = '1s'\npw_id = 5\n"
        ),
        format!(
            "{pw}next_hop_mac = '02:00:00:00:00:09'\nforward = true\nattachment_circuit = 'eth2'\ncircuit_vlan = 7\nkeep_vlan = true\npw_type = 'ethernet'\ncustomer_class = 1\nstatic_status = true\nstatus_refresh = '9s'\nstandby = true\n"
        ),
        format!(
            "{pw}[pseudowire.advertised]\ncc = 1\ncv = 16\n[pseudowire.received]\ncc = 1\ncv = 16\n"
        ),
        format!("{pw}[pseudowire.l2vpn]\nrd = '1:1'\nlocal_ve_id = 1\nremote_ve_id = 2\n"),
        format!("{pw}[pseudowire.fec129]\nagi = '1:1'\nlocal_aii = 1\nremote_aii = 2\n"),
        format!(
            "[[pseudowire]]\n{START}{ENDS}[pseudowire.l2tpv3]\ntransport = 'udp'\nlocal_session_id = 1\nremote_session_id = 2\nlocal_cookie = '01020304'\nlocal_port = 9\n"
        ),
        format!(
            "[ldp]\nlsr_id = '198.51.100.1'\nkeepalive_time = '30s'\n[[ldp.neighbor]]\naddress = '198.51.100.2'\nkey = 'k'\n[[pseudowire]]\n{START}{ENDS}local_label = 3001\nsignalling = 'ldp'\npw_id = 5\nmtu = 1500\n"
        ),
        format!(
            "[[ip_peer]]\n{START}{ENDS}[ip_peer.auth]\ntype = 'simple'\nkey_id = 7\nkey = 'k'\n[[ip_peer.auth.accept]]\nkey_id = 8\nkey_hex = '6b'\n"
        ),
        format!(
            "[[mep]]\n{START}next_hop = '198.51.100.2'\n{labels}path = 'lsp'\nmode = 'cc-cv'\nrole = 'coordinated'\ncc_channel = 'bfd'\n{}{}",
            id("local_id"),
            id("remote_id")
        ),
    ]
}

const BAD_VALUES: &[&str] = &[
    "'nonsense'",
    "77777777777",
    "'7'",
    "8",
    "yes",
    "'yes'",
    "['x']",
    "true",
    "{ a = 1 }",
    "10ms",
    "203.0.113.5",
    "007",
    "'203.0.113.5/31'",
    "'fe80::2%eth0'",
    "'02:00:00:00:00:07'",
    "'203.0.113.5'",
    "'vlan1000@enp129s0f1'",
    "“abc”",
];

/// Keys that are good elsewhere, and other vendors' names.
const EXTRA_LINES: &[&str] = &[
    "cc = 'gal'",
    "cc = 'ach'",
    "cv = 'bfd-ach'",
    "cv = 'bfd-udp-status'",
    "mtu = 1500",
    "signalling = 'ldp'",
    "standby = true",
    "static_status = true",
    "forward = true",
    "keep_vlan = true",
    "drop_carrier = true",
    "ping = ['lsp']",
    "ping_interval = '1s'",
    "vrf = 'red'",
    "passive = true",
    "next_hop_mac = '02:00:00:00:00:07'",
    "auth = 'secret'",
    "dampening = true",
    "l2tpv3 = true",
    "min_rx = 50",
    "detect_multiplier = 3",
    "in_label = 77",
    "vc_id = 9",
    "intervall = '1s'",
];

fn spoiled(good: &str) -> Vec<Vec<String>> {
    let lines: Vec<String> = good.lines().map(Into::into).collect();
    let mut all = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let with = |range: std::ops::Range<usize>, new: String| {
            let mut copy = lines.clone();
            copy.splice(range, [new]);
            copy
        };
        match line.split_once(" = ") {
            Some((key, _)) => {
                all.push(with(index..index + 1, String::new()));
                all.extend(
                    BAD_VALUES
                        .iter()
                        .map(|value| with(index..index + 1, format!("{key} = {value}"))),
                );
            }
            None if line.starts_with("[[") => {
                all.extend(
                    (!line.contains("accept"))
                        .then(|| with(index..index + 1, line[1..line.len() - 1].into())),
                );
                let is_new = |extra: &&&str| {
                    !line.contains('.') && !good.contains(extra.split(' ').next().unwrap())
                };
                all.extend(
                    EXTRA_LINES
                        .iter()
                        .filter(is_new)
                        .map(|&extra| with(index + 1..index + 1, extra.into())),
                );
            }
            // A remedy in one line cannot take the place of a sub-table's many.
            None if line.matches('.').count() == usize::from(line.starts_with("[profile")) => {
                all.push(with(index..index + 1, format!("[{line}]")))
            }
            None => {}
        }
    }
    all
}

/// The longest value that the text starts with.
fn value_at(text: &str) -> Option<&str> {
    let ends = text.match_indices([' ', ',']).map(|(at, _)| at).chain([text.len()]);
    let is_value =
        |part: &&str| !part.ends_with([' ', ',']) && DeTable::parse(&format!("a = {part}")).is_ok();
    ends.rev().map(|end| &text[..end]).find(is_value)
}

/// Each file that an operator could make by doing what the error says.
fn followed(lines: &[String], error: &str) -> Vec<Vec<String>> {
    let at = error.split(':').nth(1).unwrap().parse::<usize>().unwrap() - 1;
    let remedy = error.lines().next().unwrap().rsplit("; ").next().unwrap();
    let (key, value) = lines[at].split_once(" = ").unwrap_or_default();
    let replaced = |new: String| [&lines[..at], &[new], &lines[at + 1..]].concat();
    let is_header = |line: &String| line.starts_with('[');
    let table = lines[..=at].iter().rposition(is_header).map_or(0, |start| start + 1);
    let line_of = |key: &str| {
        let own = lines[table..].iter().take_while(|line| !is_header(line));
        own.into_iter()
            .position(|line| line.starts_with(&format!("{key} = ")))
            .map(|index| table + index)
    };
    let set = |mut lines: Vec<String>, key: &str, line: String| {
        match line_of(key) {
            Some(index) => lines[index] = line,
            None => lines.insert(table, line),
        }
        lines
    };
    if let Some(meant) =
        remedy.strip_prefix("did you mean ").and_then(|rest| rest.strip_suffix('?'))
    {
        let is_key = error.contains("unknown key");
        return vec![replaced(if is_key {
            format!("{} = {value}", meant.trim_matches('"'))
        } else {
            set_value(key, value, meant)
        })];
    }
    if let Some(header) = remedy.strip_prefix("start it with the line ") {
        return vec![replaced(header.into())];
    }
    if let Some(names) = remedy.strip_prefix("use one of: ").filter(|names| !names.starts_with('"'))
    {
        let chosen = |name: &str| replaced(set_value(key, value, &format!("{name:?}")));
        // None of the keys may be the one that is wanted.
        return if error.contains("unknown key") {
            vec![replaced(String::new())]
        } else {
            names.split(", ").map(chosen).collect()
        };
    }
    match remedy {
        "put it in quotes" => {
            return vec![replaced(set_value(
                key,
                value,
                &format!("'{}'", value.trim_matches(['[', ']'])),
            ))];
        }
        "give one value, with no brackets" => return vec![replaced(set_value(key, value, "'x'"))],
        "put the values in [ ]" => return vec![replaced(format!("{key} = [{value}]"))],
        "type a plain quote in its place" => {
            return vec![replaced(lines[at].replacen(['“', '”'], "\"", 1))];
        }
        _ if remedy.starts_with("add an [ldp] table with ") => {
            return vec![
                [&["[ldp]".into(), remedy.split_once("with ").unwrap().1.into()], lines].concat(),
            ];
        }
        _ => {}
    }
    let (mut files, mut rest, mut previous) = (Vec::new(), remedy, "");
    while let Some(word) = rest.split(' ').next().filter(|_| !rest.is_empty()) {
        let assigned = rest[word.len()..].strip_prefix(" = ").and_then(value_at);
        let mut used = word.len();
        if let Some(new) = assigned {
            let start = if previous == "write" { replaced(String::new()) } else { lines.to_vec() };
            files.push(set(start, word, format!("{word} = {new}")));
            used += 3 + new.len();
        } else if let Some(new) = value_at(rest).filter(|_| is_for_value(remedy) && !key.is_empty())
        {
            files.push(replaced(set_value(key, value, new)));
            used = new.len();
        } else if previous == "remove" {
            match word.trim_end_matches(',') {
                "it" | "this" | "one" if !key.is_empty() => files.push(replaced(String::new())),
                "it" | "this" | "one" => {
                    let after = lines[at + 1..].iter().skip_while(|line| !is_header(line));
                    files.push(lines[..at].iter().chain(after).cloned().collect());
                }
                other => {
                    files.extend(line_of(other).map(|_| set(lines.to_vec(), other, String::new())))
                }
            }
        }
        (previous, rest) = (word, rest[used..].trim_start_matches([' ', ',']));
    }
    files
}

/// The numbers in other remedies are lengths and counts.
fn is_for_value(remedy: &str) -> bool {
    ["write ", "use ", "like "].iter().any(|verb| remedy.contains(verb))
        && !remedy.contains("8 or 16")
}

/// In a list, the remedy is for the item.
fn set_value(key: &str, old: &str, new: &str) -> String {
    let is_item = old.starts_with('[') && !new.starts_with('[') && LISTS.contains(&key);
    if is_item { format!("{key} = [{new}]") } else { format!("{key} = {new}") }
}

const LISTS: [&str; 7] =
    ["cpus", "local_tunnel_labels", "core_interfaces", "vlans", "tunnel_labels", "ping", "hook"];

/// What an error complains of, wherever it is.
fn complaint(error: &str) -> &str {
    error.lines().next().unwrap().split_once(": ").unwrap().1
}

/// Remedies that need a fact which only the operator has.
const TAKE_A_PERSON: &[&str] = &[
    "`ip link` lists",
    "upgrade vccv",
    "make both IPv4 or both IPv6",
    "give an IPv4 address",
    "change its length",
    "write 8 or 16 hex digits",
    "give each key its own",
    "add pw_id",
    "add local_address and remote_address",
];

/// One mistake may hide another, so this goes on while the errors are new ones.
fn is_mended(lines: &[String], met: &[&str]) -> bool {
    let Err(error) = parse(&lines.join("\n")) else { return true };
    if met.contains(&complaint(&error)) || met.len() > 8 {
        return false;
    }
    let met = [met, &[complaint(&error)]].concat();
    followed(lines, &error).iter().any(|next| is_mended(next, &met))
        || TAKE_A_PERSON.iter().any(|words| error.contains(words))
}

#[test]
fn every_suggested_remedy_leads_to_a_valid_file() {
    let (mut mended, mut wrong) = (0, Vec::new());
    for good in good_files() {
        parse(&good).unwrap();
        for lines in spoiled(&good) {
            let Err(error) = parse(&lines.join("\n")) else { continue };
            let files = followed(&lines, &error);
            if files.is_empty() && !TAKE_A_PERSON.iter().any(|words| error.contains(words)) {
                wrong.push(format!("no remedy to follow: {error}"));
            }
            for next in files {
                if is_mended(&next, &[complaint(&error)]) {
                    mended += 1;
                } else {
                    wrong.push(format!("{error}\n  then {:?}", parse(&next.join("\n")).err()));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(mended > 2000, "{mended}");
}
