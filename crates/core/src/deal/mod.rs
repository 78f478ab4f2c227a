//! Who gives what to whom, and the terms that bind it to keys and time.

pub mod duration;
pub(crate) mod error;
pub(crate) mod ids;
pub mod limits;
pub(crate) mod look_alikes;
pub(crate) mod names;
pub(crate) mod outline;
pub(crate) mod set;
pub(crate) mod shape;
pub(crate) mod terms;
