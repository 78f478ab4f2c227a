//! What the checker needs of the rules: a record of what each piece looks at, and the judge in its parts.
//!
//! The checker cannot call a rule on every state, and does not have to. A pure function gives the same
//! answer on all inputs that agree on what it read, so one call with a [`Watcher`] covers them all.
//! Contracts and strategies therefore learn of the world only through methods that report a [`Read`].

pub use crate::{
    contract::watch::{Examiner, Read, Watcher},
    judge::balance::{Account, Judge, Opening, Stake},
    play::strategy::Topic,
};
