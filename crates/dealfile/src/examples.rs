//! The deal files that come with the program. `deals` is a link, which a package turns into a copy.

/// The bundled deal files, by name.
pub const EXAMPLES: &[(&str, &str)] = &[
    ("two-party", include_str!("../deals/two-party.toml")),
    ("bootstrap", include_str!("../deals/bootstrap.toml")),
    ("ring", include_str!("../deals/ring.toml")),
    ("two-cycles", include_str!("../deals/two-cycles.toml")),
    ("broker", include_str!("../deals/broker.toml")),
    ("two-brokers", include_str!("../deals/two-brokers.toml")),
    ("auction", include_str!("../deals/auction.toml")),
    ("btc-usdc", include_str!("../deals/btc-usdc.toml")),
    ("sealed-auction", include_str!("../deals/sealed-auction.toml")),
    ("ring-bootstrapped", include_str!("../deals/ring-bootstrapped.toml")),
];
