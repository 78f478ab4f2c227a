//! The code that is generated from the .proto files.

macro_rules! packages {
    ($($name:ident),*) => {$(
        #[doc = concat!("The package `earnest.", stringify!($name), "`.")]
        pub mod $name {
            /// Version 1.
            #[allow(missing_docs, clippy::all, reason = "generated")]
            pub mod v1 {
                include!(concat!(env!("OUT_DIR"), "/earnest.", stringify!($name), ".v1.rs"));
            }
        }
    )*};
}

packages!(agent, coordinator, deal, ledger, peer);

impl agent::v1::Phase {
    /// The phase as the command line prints it, such as `active`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("PHASE_").to_lowercase()
    }

    /// Whether nothing more will happen.
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Offered | Self::Signed | Self::Active)
    }
}

pub(crate) fn phase_name<S: serde::Serializer>(phase: &i32, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&agent::v1::Phase::try_from(*phase).unwrap_or_default().word())
}
