//! The deal files that come with the program.

/// The bundled deal files, by name.
pub const EXAMPLES: &[(&str, &str)] = &[
    ("two-party", include_str!("../../../examples/two-party.toml")),
    ("bootstrap", include_str!("../../../examples/bootstrap.toml")),
    ("ring", include_str!("../../../examples/ring.toml")),
    ("two-cycles", include_str!("../../../examples/two-cycles.toml")),
    ("broker", include_str!("../../../examples/broker.toml")),
    ("two-brokers", include_str!("../../../examples/two-brokers.toml")),
    ("auction", include_str!("../../../examples/auction.toml")),
    ("btc-usdc", include_str!("../../../examples/btc-usdc.toml")),
    ("sealed-auction", include_str!("../../../examples/sealed-auction.toml")),
    ("ring-bootstrapped", include_str!("../../../examples/ring-bootstrapped.toml")),
];
