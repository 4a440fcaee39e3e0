//! A lock between Linux processes.

#[allow(dead_code)]
mod algorithm;
