//! The bundled chain's messages, to and from those of the trait.

use earnest_core::{Stamp, check_name, limits};
use earnest_dealfile::{KnownAsset, KnownChain};
use earnest_proto::{
    ContractAddress, decode_call, encode_call, fixed,
    ledger::v1::{self as wire, transaction_body::Kind},
};

use crate::{ChainError, ChainInfo, Contract, Event, Head, NotSent, Outgoing, Sent, Update};

pub(crate) fn malformed(error: impl ToString) -> ChainError {
    ChainError::Malformed(error.to_string())
}

/// The chain as one account sees it, if it has the name that was expected.
pub fn describe(
    name: &str,
    account: [u8; 32],
    chain: &wire::GetChainResponse,
) -> Result<ChainInfo, ChainError> {
    let genesis =
        chain.genesis.as_ref().filter(|genesis| genesis.block_interval_ms > 0 && !genesis.assets.is_empty());
    let genesis = genesis.ok_or_else(|| malformed("no genesis"))?;
    if earnest_core::fold_name(&genesis.name) != earnest_core::fold_name(name) {
        return Err(ChainError::OtherChain { expected: name.into(), found: format!("{:?}", genesis.name) });
    }
    let asset = |asset: &wire::Asset| {
        check_name(&asset.symbol).map_err(malformed)?;
        let decimals = u8::try_from(asset.decimals).ok().filter(|&decimals| decimals <= limits::DECIMALS);
        Ok(KnownAsset {
            symbol: asset.symbol.clone(),
            decimals: decimals.ok_or_else(|| malformed("decimals"))?,
            id: Vec::new(),
        })
    };
    Ok(ChainInfo {
        known: KnownChain {
            name: name.into(),
            block_interval_ms: genesis.block_interval_ms,
            // A step must cover inclusion, and a block in which to notice what the last party did.
            least_delta_ms: genesis.inclusion_bound_ms.saturating_add(genesis.block_interval_ms),
            advised_delta_ms: None,
            assets: genesis.assets.iter().map(asset).collect::<Result<_, ChainError>>()?,
        },
        id: chain.chain_id.clone(),
        account: account.to_vec(),
        accounts_are_keys: true,
        inclusion_bound_ms: genesis.inclusion_bound_ms,
        fees: None,
        manual: chain.manual,
    })
}

/// A header as a head.
pub fn head(header: Option<wire::Header>, interval_ms: u64) -> Result<Head, ChainError> {
    let header = header.ok_or_else(|| malformed("no header"))?;
    Ok(Head {
        height: header.height,
        hash: fixed(&header.hash, "hash").map_err(malformed)?,
        next_ms: header.time_ms.saturating_add(interval_ms),
        tip_ms: header.time_ms,
    })
}

/// The call in a receipt, if it has one that can be read and is worth telling.
pub fn event(receipt: wire::Receipt) -> Option<Event> {
    // Of two parties that relay or settle in one block, the second has done nothing wrong.
    if matches!(receipt.rejection(), wire::Rejection::AlreadyDone | wire::Rejection::NothingDue) {
        return None;
    }
    let (address, (call, proof)) =
        (ContractAddress::from_bytes(&receipt.address)?, decode_call(receipt.call.as_ref()?).ok()?);
    let reason = || receipt.reason.chars().filter(|c| !c.is_control()).take(200).collect();
    Some(Event {
        deal: address.deal,
        contract: address.contract,
        sequence: receipt.sequence,
        stamp: Stamp { height: receipt.height, time_ms: receipt.time_ms },
        rejection: (receipt.rejection != 0).then(reason),
        sender: receipt.sender,
        mined_ms: None,
        call,
        proof,
    })
}

/// One message of a subscription.
pub fn update(message: wire::SubscribeResponse, interval_ms: u64) -> Result<Update, ChainError> {
    let head = message.complete.then_some(head(message.header, interval_ms)?);
    let events = message.receipts.into_iter().filter_map(event).collect();
    Ok(Update { events, head, checkpoint: head.map(|head| (head.height, head.hash)), ..Update::default() })
}

/// The transaction that makes a call.
pub fn call_body(sender: &[u8], call: &Outgoing, expires_ms: u64, nonce: u64) -> wire::TransactionBody {
    let Contract { agreement, id } = &call.contract;
    let invocation = wire::Invocation {
        address: ContractAddress::of(agreement, *id).to_bytes().to_vec(),
        terms: if call.is_open { Vec::new() } else { agreement.encoded().to_vec() },
        call: Some(encode_call(&call.call, &call.proof)),
    };
    // Bound to the chain that the terms name, whichever chain the node has become.
    let binding = agreement.rules.sites().get(*id).and_then(|site| agreement.chains.get(site.chain));
    wire::TransactionBody {
        chain_id: binding.map(|binding| binding.id.clone()).unwrap_or_default(),
        sender: sender.to_vec(),
        expires_ms,
        nonce,
        kind: Some(Kind::Invoke(invocation)),
    }
}

/// Whether a node has taken a transaction.
pub fn sent(admission: &wire::Admission) -> Sent {
    match admission.rejection() {
        _ if admission.rejection == 0 => Ok(()),
        wire::Rejection::Expired => Err(NotSent::TooLate),
        other => Err(NotSent::Other(other.as_str_name().into())),
    }
}
