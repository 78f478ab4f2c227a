//! The gRPC port.

pub(crate) mod service;
mod subscription;
