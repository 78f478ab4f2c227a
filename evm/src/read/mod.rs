//! Reading back the calls that the contracts have accepted.
//!
//! A [`reader::Reader`] fetches from one endpoint, the [`monitor::Monitor`] decides what all of that means, and
//! [`stream`] joins the two.

pub(crate) mod costs;
pub(crate) mod logs;
pub(crate) mod memory;
pub(crate) mod monitor;
pub(crate) mod reader;
pub(crate) mod relied;
pub(crate) mod stream;
pub(crate) mod trail;
pub(crate) mod watched;
