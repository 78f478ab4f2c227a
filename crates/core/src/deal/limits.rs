//! The sizes past which a deal is refused.

/// Parties in one deal.
pub const PARTIES: usize = 64;
/// Transfers in one deal. Chains and assets have the same limit.
pub const TRANSFERS: usize = 4096;
/// Premium rounds of a swap.
pub const PREMIUM_ROUNDS: usize = 63;
/// Decimals of a coin or an asset.
pub const DECIMALS: u8 = 30;
/// Characters in a name.
pub const NAME_CHARS: usize = 64;
/// The longest Δ: a year.
pub const DELTA_MS: u64 = 365 * 24 * 3_600_000;
