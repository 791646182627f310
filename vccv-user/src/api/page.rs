//! The `page` request, for lists that are too long to fetch whole.

use serde::{Deserialize, Serialize};

use super::Session;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    /// Those that are not in service first.
    #[default]
    Trouble,
    Name,
    Downs,
    /// By the latest change of state.
    Recent,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PageRequest {
    /// A state, or part of a name or of an interface.
    pub matching: String,
    pub order: Order,
    pub offset: usize,
    /// At most 256.
    pub limit: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    pub matched: usize,
    pub sessions: Vec<Session>,
}
