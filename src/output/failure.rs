//! How a command exits.

use std::{fmt::Display, process::ExitCode};

use tonic::{Code, Status};

use super::terminal::error_text;

/// The exit status of every command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    /// It succeeded, and any guarantees held.
    Held = 0,
    /// A guarantee was broken for a compliant party.
    Broken = 1,
    BadInput = 2,
    Unfinished = 3,
}

impl Exit {
    pub(crate) fn held_if(held: bool) -> Self {
        if held { Self::Held } else { Self::Broken }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// Why a command failed.
#[derive(Debug)]
pub(crate) struct Failure {
    exit: Exit,
    message: String,
}

impl Failure {
    pub(crate) fn input(message: impl Display) -> Self {
        Self { exit: Exit::BadInput, message: message.to_string() }
    }

    pub(crate) fn unfinished(message: impl Display) -> Self {
        Self { exit: Exit::Unfinished, message: message.to_string() }
    }

    pub(crate) fn into_message(self) -> String {
        self.message
    }

    pub(crate) fn report(self) -> Exit {
        earnest_service::print_error(&error_text(&self.message));
        self.exit
    }
}

macro_rules! failures {
    ($($error:ty => $is_bad_input:expr),* $(,)?) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                let is_bad_input: fn(&$error) -> bool = $is_bad_input;
                if is_bad_input(&error) { Self::input(error) } else { Self::unfinished(error) }
            }
        }
    )*};
}

failures! {
    earnest_bitcoin::Error => earnest_bitcoin::Error::is_bad_input,
    earnest_chain_node::NodeError => earnest_chain_node::NodeError::is_bad_input,
    earnest_coordinator::daemon::DaemonError => earnest_coordinator::daemon::DaemonError::is_bad_input,
    earnest_coordinator::RunError => |_| false,
    earnest_core::DeviationError => |_| true,
    earnest_core::quote::QuoteError => |_| true,
    earnest_dealfile::FileError => |_| true,
    earnest_evm::Error => earnest_evm::Error::is_bad_input,
    earnest_party_agent::AgentError => earnest_party_agent::AgentError::is_bad_input,
    earnest_service::ServiceError => earnest_service::ServiceError::is_bad_input,
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let text = earnest_service::status_text(&status);
        match status.code() {
            Code::InvalidArgument | Code::NotFound | Code::FailedPrecondition => Self::input(text),
            Code::Unauthenticated | Code::PermissionDenied | Code::OutOfRange => Self::input(text),
            _ => Self::unfinished(text),
        }
    }
}
