//! The test contracts in `contracts/`.

use alloy_primitives::{Bytes, U256, hex};
use alloy_sol_types::SolValue;
use anyhow::Result;

#[allow(missing_docs, reason = "the contracts' sources document these")]
mod interfaces {
    alloy_sol_types::sol! {
        interface Token {
            function mint(address owner, uint256 amount);
            function transfer(address to, uint256 amount);
            function pause(bool is_paused);
            function set_quirks(uint256 quirks);
        }

        interface Puppet {
            event ReEntered(bool accepted);

            function forward(address target, bytes payload) payable;
            function behave(uint8 manner, address target, bytes payload);
        }
    }
}
pub use interfaces::{Puppet, Token};

/// The switches of `OddToken.vy`, in its order.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the contract's source documents these")]
pub enum Quirk {
    ReturnsNothing,
    TakesFee,
    ReturnsFalse,
    Reverts,
    BurnsGas,
    ApprovesFromZero,
    CallsPayer,
}

/// The call that gives an odd token these quirks and no others.
pub fn set_quirks(quirks: &[Quirk]) -> Token::set_quirksCall {
    Token::set_quirksCall { quirks: quirks.iter().map(|quirk| U256::ONE << *quirk as usize).sum() }
}

/// Creates snekmate's ERC-20 token. `symbol` has at most five bytes.
pub fn token(symbol: &str, decimals: u8) -> Result<Bytes> {
    let code = decode(include_str!("../contracts/Token.deploy.hex"))?;
    Ok([code.to_vec(), (symbol, U256::from(decimals)).abi_encode_params()].concat().into())
}

/// Creates snekmate's ERC-721 token. `mint` takes an id for its amount.
pub fn ticket() -> Result<Bytes> {
    decode(include_str!("../contracts/Ticket.deploy.hex"))
}

/// Creates a token with switchable quirks.
pub fn odd_token() -> Result<Bytes> {
    decode(include_str!("../contracts/OddToken.deploy.hex"))
}

/// Creates a party that is a contract.
pub fn puppet() -> Result<Bytes> {
    decode(include_str!("../contracts/Puppet.deploy.hex"))
}

fn decode(artefact: &str) -> Result<Bytes> {
    Ok(hex::decode(artefact.trim())?.into())
}
