//! What an OP chain charges for posting a transaction to Ethereum, and the contract that tells.

use alloy_primitives::{Address, U256, address};
use alloy_sol_types::{SolInterface, sol};

pub(super) const ORACLE: Address = address!("420000000000000000000000000000000000000F");
/// The oracle is given a transaction without its signature, and adds this for it.
const SIGNATURE_BYTES: usize = 68;
/// No transaction counts as smaller.
const LEAST_BYTES: usize = 100;

sol! {
    interface Oracle {
        function getL1Fee(bytes data);
        function getL1FeeUpperBound(uint256 size);
        function getOperatorFee(uint256 gas);
    }
}

/// The fee of a signed transaction, taken to be incompressible. One from the harness has no bytes, and no fee.
pub(super) fn l1_fee(bytes: usize, per_byte: u128) -> u128 {
    if bytes == 0 { 0 } else { per_byte.saturating_mul(bytes.max(LEAST_BYTES) as u128) }
}

/// `None` if it reverts.
pub(super) fn ask_oracle(input: &[u8], per_byte: u128) -> Option<U256> {
    let bytes = match Oracle::OracleCalls::abi_decode(input).ok()? {
        Oracle::OracleCalls::getL1Fee(call) => call.data.len(),
        Oracle::OracleCalls::getL1FeeUpperBound(call) => call.size.try_into().ok()?,
        Oracle::OracleCalls::getOperatorFee(_) => return Some(U256::ZERO),
    };
    Some(U256::from(l1_fee(bytes.saturating_add(SIGNATURE_BYTES), per_byte)))
}
