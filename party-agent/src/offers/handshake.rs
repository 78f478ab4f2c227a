//! What the agent tells a proposer before there are terms. None of it is stored, or commits the agent to anything.

use earnest_core::{limits, secp};
use earnest_proto::{fixed, peer::v1 as wire};
use ed25519_dalek::{Signature, Signer, VerifyingKey};

use super::secrets;
use crate::{
    Identity,
    engine::{live_deal::Secrets, state::AgentState},
    refusal::Refusal,
};

fn check_is_meant(agent: &AgentState, key: &[u8]) -> Result<(), Refusal> {
    if key == agent.identity.public_key() {
        Ok(())
    } else {
        Err(Refusal::bad("the agent at that address has another key"))
    }
}

pub(crate) fn challenge(
    agent: &AgentState,
    challenge: [u8; 32],
    request: &wire::GetChallengeRequest,
) -> Result<wire::GetChallengeResponse, Refusal> {
    check_is_meant(agent, &request.agent).map(|()| wire::GetChallengeResponse { challenge: challenge.into() })
}

fn identify_message(agent: &[u8], challenge: &[u8], nonce: &[u8]) -> Vec<u8> {
    [b"earnest/v1/identify\0", agent, challenge, nonce].concat()
}

/// A proposer's question for the accounts of an agent that has given this challenge.
pub(crate) fn identify_request(
    caller: &Identity,
    agent: [u8; 32],
    challenge: [u8; 32],
    nonce: [u8; 32],
) -> wire::IdentifyRequest {
    wire::IdentifyRequest {
        signature: caller.signing_key().sign(&identify_message(&agent, &challenge, &nonce)).to_vec(),
        caller: caller.public_key().into(),
        agent: agent.into(),
        nonce: nonce.into(),
    }
}

/// An account shows what its owner has, so an agent that deals only with peers tells only them.
pub(crate) fn identify(
    agent: &AgentState,
    challenge: [u8; 32],
    request: &wire::IdentifyRequest,
) -> Result<wire::IdentifyResponse, Refusal> {
    check_is_meant(agent, &request.agent)?;
    let nonce = fixed(&request.nonce, "nonce").map_err(Refusal::bad)?;
    let proves_peer = || {
        let key = VerifyingKey::try_from(&request.caller[..])
            .ok()
            .filter(|key| !agent.is_stranger(key.as_bytes()))?;
        let message = identify_message(&request.agent, &challenge, &nonce);
        key.verify_strict(&message, &Signature::from_slice(&request.signature).ok()?).ok()
    };
    if agent.config.policy.as_ref().is_some_and(|policy| policy.is_for_peers_only())
        && proves_peer().is_none()
    {
        return Err(Refusal::bad("it tells its accounts only to its peers"));
    }
    let accounts = agent.chains.iter().filter_map(|chain| {
        let info = chain.info.as_ref().filter(|info| !info.accounts_are_keys)?;
        Some(wire::Account { chain_id: info.id.clone(), account: chain.rules.account_in(&nonce) })
    });
    let signer = wire::Account { chain_id: secp::ANNEX.to_vec(), account: agent.secp_address.to_vec() };
    Ok(wire::IdentifyResponse { accounts: accounts.chain([signer]).collect() })
}

/// These are safe to give for any draft. What matters is which drafts the agent signs: see [`secrets`].
pub(crate) fn hashlocks(
    agent: &AgentState,
    request: &wire::GetHashlocksRequest,
) -> Result<wire::GetHashlocksResponse, Refusal> {
    check_is_meant(agent, &request.agent)?;
    let draft = fixed(&request.draft_hash, "draft hash").map_err(Refusal::bad)?;
    if request.keys.len() > limits::PARTIES {
        return Err(Refusal::bad("no deal has so many keys"));
    }
    let keys = request.keys.iter().map(|&key| key as usize);
    let hashlocks = secrets::hashlocks(&agent.identity, draft, Secrets::FromDraft, keys);
    Ok(wire::GetHashlocksResponse { hashlocks: hashlocks.into_iter().map(Vec::from).collect() })
}
