//! The ways to install vccv.

mod deb;
mod git_url;
