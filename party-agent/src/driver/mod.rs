//! Joins the machine to sockets, disk and clock. Nothing here decides anything.

pub(crate) mod crash;
pub(crate) mod disk;
pub(crate) mod handle;
pub(crate) mod nodes;
pub(crate) mod peers;
pub(crate) mod report;
pub(crate) mod run;
