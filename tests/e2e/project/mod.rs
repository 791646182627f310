//! The project's own rules: its layers, its released names and its manual.

mod compat;
mod layers;
mod manual;
mod sources;
