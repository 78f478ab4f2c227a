//! The user's node, over JSON-RPC. Nothing here needs its wallet or an index.

pub(crate) mod calls;
mod rpc;
