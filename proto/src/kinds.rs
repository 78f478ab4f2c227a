//! Each protocol's part of the terms on the wire.

use std::str::FromStr;

use earnest_core::{
    Auction, Bootstrapped, Decimal, Digraph, Kind, Pricing, Scheme, SealedAuction, SoftSwap, Transfer,
    TwoParty, limits,
};

use crate::{WireError, deal::v1 as wire};

pub(crate) fn index(place: usize) -> u32 {
    u32::try_from(place).unwrap_or(u32::MAX)
}

pub(crate) fn number<T: FromStr>(text: &str) -> Result<T, WireError> {
    text.parse().map_err(|_| WireError::Malformed("number"))
}

/// As `collect`, which for results would leave spare room in lists that live as long as their deal.
pub(crate) fn decode_each<T, U>(
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    decode: impl Fn(T) -> Result<U, WireError>,
) -> Result<Vec<U>, WireError> {
    let items = items.into_iter();
    let mut decoded = Vec::with_capacity(items.len());
    for item in items {
        decoded.push(decode(item)?);
    }
    Ok(decoded)
}

fn encode_transfers(transfers: &[Transfer]) -> Vec<wire::Transfer> {
    let encode = |transfer: &Transfer| wire::Transfer {
        from: index(transfer.from),
        to: index(transfer.to),
        asset: index(transfer.asset),
        amount: transfer.amount.to_string(),
        premium: transfer.premium.to_string(),
        round: transfer.round,
    };
    transfers.iter().map(encode).collect()
}

fn decode_transfers(transfers: &[wire::Transfer]) -> Result<Vec<Transfer>, WireError> {
    let decode = |transfer: &wire::Transfer| {
        Ok(Transfer {
            from: transfer.from as usize,
            to: transfer.to as usize,
            asset: transfer.asset as usize,
            amount: number(&transfer.amount)?,
            premium: number(&transfer.premium)?,
            round: transfer.round,
        })
    };
    decode_each(transfers, decode)
}

fn encode_rate(rate: Option<Decimal>) -> String {
    rate.map(|rate| rate.to_string()).unwrap_or_default()
}

fn decode_rate(text: &str) -> Result<Option<Decimal>, WireError> {
    (!text.is_empty()).then(|| number(text)).transpose()
}

fn encode_swap(swap: &TwoParty) -> wire::TwoParty {
    wire::TwoParty {
        transfers: encode_transfers(&swap.transfers),
        rounds: index(swap.rounds),
        rate: encode_rate(swap.rate),
    }
}

fn decode_swap(swap: &wire::TwoParty) -> Result<TwoParty, WireError> {
    Ok(TwoParty {
        transfers: decode_transfers(&swap.transfers)?.try_into().map_err(|_| WireError::Malformed("swap"))?,
        rounds: swap.rounds as usize,
        rate: decode_rate(&swap.rate)?,
    })
}

fn encode_auction(auction: &Auction) -> wire::Auction {
    wire::Auction {
        lot_asset: index(auction.lot_asset),
        lot_amount: auction.lot_amount.to_string(),
        payment_asset: index(auction.payment_asset),
        reserve: auction.reserve.to_string(),
        premium: auction.premium.to_string(),
    }
}

fn decode_auction(auction: &wire::Auction) -> Result<Auction, WireError> {
    Ok(Auction {
        lot_asset: auction.lot_asset as usize,
        lot_amount: number(&auction.lot_amount)?,
        payment_asset: auction.payment_asset as usize,
        reserve: number(&auction.reserve)?,
        premium: number(&auction.premium)?,
    })
}

/// Where a protocol's terms go. Each kind keeps its place, since the encoding fixes the ids of stored deals.
pub(crate) enum WireKind {
    InDeal(wire::deal::Kind),
    Beside(wire::any_deal::Kind),
}

pub(crate) fn encode_kind(kind: &Kind) -> WireKind {
    match kind {
        Kind::TwoParty(swap) => WireKind::InDeal(wire::deal::Kind::TwoParty(encode_swap(swap))),
        Kind::SoftSwap(soft) => WireKind::Beside(wire::any_deal::Kind::SoftSwap(wire::SoftSwap {
            swap: Some(encode_swap(&soft.swap)),
            chains: soft.chains.iter().map(index).collect(),
        })),
        Kind::Digraph(digraph) => WireKind::InDeal(wire::deal::Kind::Digraph(wire::Digraph {
            transfers: encode_transfers(&digraph.transfers),
            brokered: digraph.brokered,
            scheme: if digraph.scheme == Scheme::Paths { wire::Scheme::Paths } else { wire::Scheme::Tree }
                .into(),
            leaders: digraph.leaders.iter().copied().map(index).collect(),
        })),
        Kind::Auction(auction) => WireKind::InDeal(wire::deal::Kind::Auction(encode_auction(auction))),
        Kind::SealedAuction(sealed) => {
            WireKind::Beside(wire::any_deal::Kind::SealedAuction(wire::SealedAuction {
                auction: Some(encode_auction(&sealed.auction)),
                ceiling: sealed.ceiling.to_string(),
                pricing: match sealed.pricing {
                    Pricing::FirstPrice => wire::Pricing::FirstPrice,
                    Pricing::SecondPrice => wire::Pricing::SecondPrice,
                }
                .into(),
            }))
        }
        Kind::Bootstrapped(swap) => {
            WireKind::Beside(wire::any_deal::Kind::Bootstrapped(wire::Bootstrapped {
                transfers: encode_transfers(&swap.transfers),
                rounds: index(swap.rounds),
                rate: encode_rate(swap.rate),
            }))
        }
    }
}

pub(crate) fn decode_kind(kind: &WireKind) -> Result<Kind, WireError> {
    Ok(match kind {
        WireKind::InDeal(wire::deal::Kind::TwoParty(swap)) => Kind::TwoParty(decode_swap(swap)?),
        WireKind::Beside(wire::any_deal::Kind::SoftSwap(soft)) => {
            let chains = || soft.chains.iter().map(|&chain| chain as usize);
            let swap = soft.swap.as_ref().filter(|_| chains().all(|chain| chain < limits::PARTIES));
            Kind::SoftSwap(SoftSwap::new(
                decode_swap(swap.ok_or(WireError::Malformed("swap"))?)?,
                chains().collect(),
            ))
        }
        WireKind::InDeal(wire::deal::Kind::Digraph(digraph)) => Kind::Digraph(Digraph {
            transfers: decode_transfers(&digraph.transfers)?,
            brokered: digraph.brokered,
            scheme: match digraph.scheme() {
                wire::Scheme::Paths => Scheme::Paths,
                wire::Scheme::Tree => Scheme::Tree,
                wire::Scheme::Unspecified => return Err(WireError::Malformed("scheme")),
            },
            leaders: digraph.leaders.iter().map(|&leader| leader as usize).collect(),
        }),
        WireKind::InDeal(wire::deal::Kind::Auction(auction)) => Kind::Auction(decode_auction(auction)?),
        WireKind::Beside(wire::any_deal::Kind::SealedAuction(sealed)) => {
            let auction = decode_auction(sealed.auction.as_ref().ok_or(WireError::Malformed("auction"))?)?;
            let pricing = match sealed.pricing() {
                wire::Pricing::FirstPrice => Pricing::FirstPrice,
                wire::Pricing::SecondPrice => Pricing::SecondPrice,
                wire::Pricing::Unspecified => return Err(WireError::Malformed("pricing")),
            };
            Kind::SealedAuction(SealedAuction::new(auction, number(&sealed.ceiling)?, pricing))
        }
        WireKind::Beside(wire::any_deal::Kind::Bootstrapped(swap)) => {
            let (transfers, rate) = (decode_transfers(&swap.transfers)?, decode_rate(&swap.rate)?);
            Kind::Bootstrapped(Bootstrapped::new(transfers, swap.rounds as usize, rate))
        }
    })
}
