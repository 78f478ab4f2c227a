//! What a refusal means. JSON-RPC's error codes say little, so this goes by the words of geth, reth, Erigon,
//! Nethermind, Besu and ethrex, and of the large providers.

/// Compares letters alone, since Nethermind writes "fee too low" as `FeeTooLow`.
fn says(message: &str, phrases: &[&str]) -> bool {
    let letters = |text: &str| -> String {
        text.chars().filter(char::is_ascii_alphabetic).map(|letter| letter.to_ascii_lowercase()).collect()
    };
    let message = letters(message);
    phrases.iter().any(|phrase| message.contains(&letters(phrase)))
}

/// A contract's reason for reverting can hold any words.
pub(crate) fn is_revert(message: &str) -> bool {
    says(message, &["revert"])
}

/// Whether the endpoint wants fewer requests.
pub(crate) fn is_rate_limit(message: &str) -> bool {
    let phrases = [
        "rate limit",
        "rate exceeded",
        "too many requests",
        "request limit",
        "request count exceeded",
        "credit limit",
        "credits limited",
        "compute units",
    ];
    !is_revert(message) && says(message, &phrases)
}

/// Whether the server that answered lacks a block that another has announced.
pub(crate) fn is_lag(message: &str) -> bool {
    let phrases = [
        "header not found",
        "block not found",
        "unknown block",
        "could not be found",
        "beyond current head",
        "beyond head block",
        "after last accepted block",
    ];
    !is_revert(message) && says(message, &phrases)
}

/// Whether a transaction's limit does not cover what it takes before it runs.
pub(crate) fn is_short_of_gas(message: &str) -> bool {
    !is_revert(message) && says(message, &["intrinsic gas"])
}

/// Whether the node has dropped the blocks that were asked about.
pub(crate) fn is_pruned(message: &str) -> bool {
    says(message, &["pruned"])
}

/// Whether a server that passes requests on has had no answer itself. The request may have arrived all the same.
pub(crate) fn is_lost(message: &str) -> bool {
    let phrases = [
        "timeout",
        "timed out",
        "deadline exceeded",
        "canceled",
        "connection",
        "unexpected EOF",
        "upstream",
        "gateway",
        "unavailable",
        "internal error",
        "internal server error",
        "no backend",
        "Post \"http",
    ];
    !is_verdict(message) && says(message, &phrases)
}

/// Whether the refusal judges the request, so that the caller must ask for something else.
pub(crate) fn is_verdict(message: &str) -> bool {
    let phrases = ["range", "results", "missing trie node", "historical state", "pruned", "does not exist"];
    is_revert(message) || says(message, &phrases) || PoolRejection::of(message).is_some()
}

/// Why a pool did not take a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PoolRejection {
    /// It has this very transaction.
    Known,
    /// A mined transaction has the nonce.
    NonceUsed,
    /// A waiting transaction has the nonce, and this one does not bid enough more.
    Outbid,
    /// The bid is under the pool's minimum.
    TooCheap,
    /// The whole fee is over what the node lets its users risk.
    OverCap,
    /// The account cannot pay the whole fee.
    Unaffordable,
}

impl PoolRejection {
    pub(crate) fn of(message: &str) -> Option<Self> {
        // In this order, since "replacement transaction underpriced" holds a later phrase too.
        let table: [(Self, &[&str]); 6] = [
            (
                Self::Known,
                &[
                    "already known",
                    "known transaction",
                    "already imported",
                    "with same hash",
                    "already exists",
                ],
            ),
            (Self::Outbid, &["replace", "own nonce already used"]),
            (
                Self::NonceUsed,
                &["nonce too low", "old nonce", "nonce for account too low", "nonce already used"],
            ),
            (Self::OverCap, &["exceeds the configured cap", "fee cap exceeded"]),
            (
                Self::TooCheap,
                &[
                    "underpriced",
                    "fee too low",
                    "gas price below",
                    "gas price too low",
                    "less than block base fee",
                    "priority fee below",
                    "pool is full",
                ],
            ),
            (
                Self::Unaffordable,
                &["insufficient funds", "exceeds account balance", "enough balance", "exceeds balance"],
            ),
        ];
        let found = table.into_iter().find(|(_, phrases)| says(message, phrases));
        found.map(|(rejection, _)| rejection).filter(|_| !says(message, &["unknown transaction"]))
    }
}

/// The tip in geth's "gas tip cap 1, minimum needed 7", in wei.
pub(crate) fn least_tip(message: &str) -> Option<u128> {
    let (_, rest) = message.split_once("minimum needed ")?;
    rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

/// The cap in "tx fee (2.00 ether) exceeds the configured cap (1.00 ether)", in wei.
pub(crate) fn fee_cap(message: &str) -> Option<u128> {
    let (_, rest) = message.split_once("configured cap (")?;
    let (figure, unit) = rest.split_once(' ')?;
    let decimals = if unit.starts_with("wei") { 0 } else { 18 };
    Some(figure.parse::<earnest_core::Decimal>().ok()?.to_amount(decimals).ok()?.units())
}

#[cfg(test)]
mod tests {
    use super::PoolRejection::*;
    use super::*;

    #[test]
    fn each_clients_refusals_are_understood() {
        let geth_and_reth = [
            ("already known", Some(Known)),
            ("nonce too low: next nonce 5, tx nonce 4", Some(NonceUsed)),
            ("replacement transaction underpriced", Some(Outbid)),
            ("transaction underpriced", Some(TooCheap)),
            ("transaction gas price below minimum: gas tip cap 1, minimum needed 7", Some(TooCheap)),
            ("max fee per gas less than block base fee", Some(TooCheap)),
            ("tx fee (2.00 ether) exceeds the configured cap (1.00 ether)", Some(OverCap)),
            ("insufficient funds for gas * price + value: balance 0, tx cost 21000", Some(Unaffordable)),
            ("txpool is full", Some(TooCheap)),
            ("address already reserved", None),
            ("nonce too high", None),
        ];
        let erigon = [
            ("fee too low", Some(TooCheap)),
            ("underpriced", Some(TooCheap)),
            ("pending sub-pool is full", Some(TooCheap)),
            ("INTERNAL_ERROR: could not replace existing tx", Some(Outbid)),
            ("existing txn with same hash", Some(Known)),
        ];
        let nethermind = [
            ("AlreadyKnown", Some(Known)),
            ("OldNonce, Current nonce: 5, nonce of rejected tx: 4", Some(NonceUsed)),
            ("ReplacementNotAllowed", Some(Outbid)),
            ("FeeTooLow, EffectivePriorityFeePerGas too low 10 < 20, BaseFee: 30", Some(TooCheap)),
            ("FeeTooLowToCompete", Some(TooCheap)),
            ("InsufficientFunds", Some(Unaffordable)),
        ];
        let besu = [
            ("Known transaction", Some(Known)),
            ("Nonce too low", Some(NonceUsed)),
            ("Replacement transaction underpriced", Some(Outbid)),
            ("Gas price below configured minimum gas price", Some(TooCheap)),
            ("Gas price below current base fee", Some(TooCheap)),
            ("Transaction fee cap exceeded", Some(OverCap)),
            ("Upfront cost exceeds account balance", Some(Unaffordable)),
        ];
        for (message, rejection) in [&geth_and_reth[..], &erigon, &nethermind, &besu].concat() {
            assert_eq!(PoolRejection::of(message), rejection, "{message}");
            assert!(!is_rate_limit(message) && !is_lag(message) && !is_lost(message), "{message}");
        }
    }

    #[test]
    fn figures_are_read_from_refusals() {
        assert_eq!(least_tip("gas price below minimum: gas tip cap 1, minimum needed 25000"), Some(25_000));
        assert_eq!(
            fee_cap("tx fee (2.00 ether) exceeds the configured cap (0.10 ether)"),
            Some(10_u128.pow(17))
        );
        assert_eq!(fee_cap("Transaction fee cap exceeded"), None);
    }

    #[test]
    fn limits_on_the_rate_are_told_from_other_limits() {
        for message in [
            "project ID request rate exceeded",
            "credits limited to 6000/sec",
            "15/second request limit reached",
        ] {
            assert!(is_rate_limit(message), "{message}");
        }
        for message in ["query returned more than 10000 results", "execution reverted: rate limit"] {
            assert!(!is_rate_limit(message) && is_verdict(message), "{message}");
        }
    }
}
