//! The `ping` request, and its lines of reply.

use serde::{Deserialize, Serialize};

use crate::proto::ping::{PingType, ReplyMode};

#[derive(Clone, Debug, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct Ping {
    pub name: String,
    /// The kind of ping [default: lsp, unless only icmp is allowed]
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type")]
    pub kind: Option<PingType>,
    #[arg(long, short, default_value_t = Self::default().count, value_parser = clap::value_parser!(u32).range(1..))]
    pub count: u32,
    /// The time between requests
    #[arg(long = "interval", short, value_name = "TIME", default_value = "1s", value_parser = milliseconds)]
    pub interval_ms: u64,
    /// How long to wait for each reply
    #[arg(long = "timeout", value_name = "TIME", default_value = "2s", value_parser = milliseconds)]
    pub timeout_ms: u64,
    /// Pad each request's IP packet to this many bytes
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    pub size: usize,
    /// How LSP ping's replies come back
    #[arg(long, value_name = "MODE", default_value = "in-band")]
    pub reply_mode: ReplyMode,
    /// Use the old form of FEC 128, which has no sender's address
    #[arg(long)]
    pub deprecated_fec: bool,
}

impl Default for Ping {
    fn default() -> Self {
        Self {
            name: String::new(),
            kind: None,
            count: 5,
            interval_ms: 1000,
            timeout_ms: 2000,
            size: 0,
            reply_mode: ReplyMode::InBand,
            deprecated_fec: false,
        }
    }
}

/// A bare number is seconds, as it is for `ping`.
fn milliseconds(text: &str) -> Result<u64, humantime::DurationError> {
    let text = if text.parse::<f64>().is_ok() { format!("{text}s") } else { text.to_lowercase() };
    humantime::parse_duration(&text).map(|span| span.as_millis().try_into().unwrap_or(u64::MAX))
}

/// What became of one request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PingOutcome {
    pub sequence: u16,
    pub good: bool,
    /// `None` if no reply came.
    pub rtt_us: Option<u64>,
    /// The reply came as a routed packet, and not on the pseudowire.
    pub routed: bool,
    pub return_code: Option<u8>,
    pub return_subcode: Option<u8>,
    pub result: String,
}
