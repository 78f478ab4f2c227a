//! The compiled contract, run in revm.

mod differential;
mod gas;
mod hostile;
mod machine;
mod terms;
