//! Reading back the calls that the contracts have accepted.

pub(crate) mod costs;
pub(crate) mod follower;
pub(crate) mod logs;
pub(crate) mod memory;
pub(crate) mod subject;
pub(crate) mod trail;
