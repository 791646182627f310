//! The daemon as a process: its start, stop, log and privileges.

mod logs_and_systemd;
mod privileges;
mod start_and_stop;
