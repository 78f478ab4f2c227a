//! The `earnest` command line.

fn main() {}
