//! Other implementations, live and in captures.

mod bfd;
mod captures;
mod ldp;
