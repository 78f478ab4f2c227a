//! The compiled contracts, run in revm.

mod deals;
mod differential;
mod gas;
mod hostile;
mod machine;
mod probe;
mod terms;
