//! The project's own rules: its layers and its manual.

mod layers;
mod manual;
