//! The ways to a far end: neighbours and routes.

mod kernel_routes;
mod neighbours;
