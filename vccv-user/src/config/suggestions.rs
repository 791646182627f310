//! What to write in place of a word that we do not know.

/// Our keys, each with what other vendors and programs call it.
const OTHER_NAMES: &[(&str, &[&str])] = &[
    ("pseudowire", &["xconnect", "l2circuit", "pw", "vll", "epipe", "spoke_sdp"]),
    ("ip_peer", &["bfd", "peer", "neighbor", "neighbour"]),
    ("interval", &["minimum_interval", "min_interval", "timer"]),
    (
        "rx_interval",
        &[
            "rx",
            "min_rx",
            "minrx",
            "min_rx_interval",
            "required_min_rx",
            "receive_interval",
            "minimum_receive_interval",
        ],
    ),
    (
        "tx_interval",
        &[
            "tx",
            "min_tx",
            "mintx",
            "min_tx_interval",
            "desired_min_tx",
            "transmit_interval",
            "minimum_transmit_interval",
        ],
    ),
    (
        "multiplier",
        &["detect_multiplier", "detection_multiplier", "detect_mult", "local_multiplier"],
    ),
    (
        "local_label",
        &[
            "in_label",
            "label_in",
            "incoming_label",
            "ingress_label",
            "ingress_vc_label",
            "rx_label",
            "receive_label",
        ],
    ),
    (
        "remote_label",
        &[
            "out_label",
            "label_out",
            "outgoing_label",
            "egress_label",
            "egress_vc_label",
            "tx_label",
            "transmit_label",
        ],
    ),
    ("tunnel_labels", &["transport_label", "transport_labels", "lsp_label", "outer_label"]),
    ("flow_label", &["hash_label", "fat"]),
    ("control_word", &["cw"]),
    ("pw_id", &["vc_id", "vcid", "virtual_circuit_id"]),
    ("pw_type", &["vc_type", "encapsulation_type"]),
    (
        "remote_address",
        &[
            "neighbor",
            "neighbour",
            "peer",
            "peer_address",
            "peer_ip",
            "remote_ip",
            "far_end",
            "destination",
        ],
    ),
    ("local_address", &["source", "source_address", "local_ip", "update_source"]),
    ("next_hop", &["gateway", "via"]),
    ("interface", &["dev", "device", "port"]),
    ("attachment_circuit", &["ac", "sap", "circuit"]),
    ("vlans", &["vlan_id", "dot1q"]),
    ("traffic_class", &["exp", "cos", "tc"]),
    ("auth", &["authentication", "password"]),
    ("key", &["password", "secret", "key_string"]),
    ("description", &["comment"]),
    ("lsr_id", &["router_id"]),
    // `ip l2tp` names each of these from the sender's side, but for the session IDs.
    ("local_session_id", &["session_id"]),
    ("remote_session_id", &["peer_session_id"]),
    ("local_cookie", &["peer_cookie"]),
    ("remote_cookie", &["cookie"]),
    ("local_port", &["udp_sport"]),
    ("remote_port", &["udp_dport"]),
];

fn lowered(word: &str) -> String {
    word.chars().take(64).flat_map(char::to_lowercase).collect()
}

/// Ours among `known`, if `word` is another vendor's name for it.
pub(super) fn our_key<'k>(word: &str, known: &[&'k str]) -> Option<&'k str> {
    let word = lowered(word).replace(['-', ' '], "_");
    let ours = OTHER_NAMES.iter().filter(|(_, others)| others.contains(&word.as_str()));
    ours.filter_map(|(key, _)| known.iter().find(|&known| known == key)).next().copied()
}

/// The one that `word` is a slip of the fingers for.
pub(super) fn nearest<'k>(word: &str, known: &[&'k str]) -> Option<&'k str> {
    let word = lowered(word);
    let scored = known.iter().map(|&k| (strsim::jaro_winkler(&word, k), k));
    let (score, best) = scored.max_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(b.1)))?;
    (score > 0.8).then_some(best)
}

/// The remedy for a word that is not one of `known`.
pub(super) fn suggest<'k>(word: &str, known: impl Iterator<Item = &'k str>) -> String {
    let mut known: Vec<&str> = known.collect();
    known.sort_unstable();
    match nearest(word, &known) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None if known.is_empty() => "none is defined".into(),
        None => format!("use one of: {}", known.join(", ")),
    }
}
