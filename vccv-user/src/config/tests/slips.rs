//! What people type and paste.

use super::*;

fn warnings(text: &str) -> Vec<String> {
    Reader::new(text, Path::new("f.toml")).unwrap().warnings()
}

#[track_caller]
fn refused_with(old: &str, new: &str, words: &str) {
    let error = parse(&PW.replace(old, new)).unwrap_err();
    assert!(error.contains(words), "{error}");
}

#[test]
fn curly_quotes_and_invisible_characters_are_named() {
    refused_with(
        "\"eth0\"",
        "“eth0”",
        "f.toml:3: not valid TOML at interface: a curly quote (U+201C) is in column 13",
    );
    refused_with("\"eth0\"", "\"eth0”", "a curly quote (U+201D) is in column 18");
    refused_with("interface =", "interface\u{a0}=", "a special space (U+00A0) is in column 10");
    refused_with(
        "local_label",
        "\u{200b}local_label",
        "an invisible character (U+200B) is in column 1",
    );
    refused_with(
        "2.2\"",
        "2.2\u{200e}\"",
        "next_hop: an invisible character (U+200E) is in the value",
    );
    refused("cv = 'bfd–ach'", 7, "a typographic dash (U+2013)");
    refused("description = '“a”' # “b”\ninterval = 1s # “c”", 8, "write \"1s\"");
    let pasted = warnings(&PW.replace("eth0", "eth0\u{200b}"));
    assert_eq!(
        pasted,
        [
            "f.toml:3: pseudowire \"a\": interface: an invisible character (U+200B) is in the value; delete that character"
        ]
    );
}

#[test]
fn pasted_values_are_accepted_or_get_their_exact_remedy() {
    refused_with("192.0.2.2", "192.0.2.1/31", "has a prefix length; write \"192.0.2.1\"");
    refused_with("192.0.2.2", "fe80::2%eth0", "write \"fe80::2\"");
    refused_with("\"192.0.2.2\"", "192.0.2.2 # far", "write \"192.0.2.2\"");
    refused_with("\"192.0.2.2\"", "fe80::2", "write \"fe80::2\"");
    refused_with("192.0.2.2", "0200.0000.0002", "write next_hop_mac = \"0200.0000.0002\"");
    refused_with("next_hop", "next_hop_mac", "write next_hop = \"192.0.2.2\"");
    refused("control_word = yes", 7, "write true");
    refused("control_word = 'No'", 7, "write false, without quotes");
    refused("ping = [icmp, lsp]", 7, "write \"icmp\"");
    refused("dampening = { flaps = 3, longest = 9s }", 7, "write \"9s\"");
    refused("auth = 'hunter2'", 7, "write auth = { type = ");
    refused("[[profile.fast]]", 7, "the line [profile.fast]");
    refused("[profile]\ninterval = '1s'", 7, "a profile needs a name");
    refused("cpus = [1]", 7, "it belongs in [daemon]");
    refused("```", 7, "Markdown");
    assert!(!with("password = hunter2").unwrap_err().contains("hunter2"));
    assert_eq!(
        parse(&PW.replace("eth0", "eth0@if2")).unwrap().sessions,
        parse(PW).unwrap().sessions
    );
    assert!(warnings(&PW.replace("eth0", "eth0.7@eth0"))[0].ends_with("write \"eth0.7\""));
    let zero = PW.replace("next_hop = \"192.0.2.2", "next_hop_mac = \"00:00:00:00:00:00");
    assert!(warnings(&zero)[0].contains("all-zero MAC"));
    assert_eq!(warnings(&PW.replace("eth0", "eth0@if2")), [""; 0]);
}

#[test]
fn a_cc_type_in_hex_is_not_taken_for_a_mask_in_silence() {
    refused("cc = 0x08", 7, "\"ttl\" (3), \"gal\" (4)");
    let without_control_word = format!("{PW}control_word = false\nlocal_address = '192.0.2.1'\n");
    for value in ["0x04", "'0x04'"] {
        let found = warnings(&format!("{without_control_word}cc = {value}"));
        assert!(
            found[0].ends_with(
                "type 4, \"gal\", and not as a mask; if you meant the mask, write \"ttl\""
            )
        );
    }
    assert_eq!(warnings(&format!("{without_control_word}cc = 4")), [""; 0]);
    assert_eq!(warnings(&format!("{PW}advertised = {{ cc = 0x01, cv = 0x10 }}")), [""; 0]);
}

#[test]
fn other_vendors_words_lead_to_our_keys() {
    for (theirs, ours) in [
        ("min_rx", "rx_interval"),
        ("detect-multiplier", "multiplier"),
        ("vc_id", "pw_id"),
        ("neighbor", "remote_address"),
    ] {
        refused(&format!("{theirs} = 1"), 7, &format!("did you mean {ours:?}?"));
    }
    refused_with("local_label", "in_label", "did you mean \"local_label\"?");
    refused_with("[[pseudowire]]", "[[xconnect]]", "did you mean \"pseudowire\"?");
}

#[test]
fn a_session_is_described_with_its_profile_and_defaults_and_no_secret() {
    let keys = "description = ' Acme, Zürich '\nprofile = 'p'\n[profile.p]\ninterval = '10ms'\nauth = { type = 'simple', key_id = 2, key = 'hunter2' }";
    let rows: Vec<String> = with(keys)
        .unwrap()
        .describe()
        .iter()
        .map(|(topic, words)| format!("{topic}: {words}"))
        .collect();
    let expected = [
        "description: Acme, Zürich",
        "path: by 192.0.2.2, on eth0, traffic class 6",
        "encapsulation: MPLS in 1001 out 2001, control word, cc ach, cv bfd-ach",
        "timers: tx 10ms, rx 10ms, multiplier 3",
        "authentication: simple, sends key_id 2",
        "actions: admin_down holds",
    ];
    assert_eq!(rows, expected);
    refused("description = \"a\\u001b[2J\"", 7, "U+001B");
}
