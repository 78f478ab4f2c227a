# pragma version 0.4.3
"""
@title An auction's lot, or its bids
@dev    Every party is a member, and the seller is the first. Key k names bidder
        k + 1. The terms have one row:

            word  fields, from the lowest bit
            0     ceiling 128; the lot's amount, or the reserve, 128
            1     one bidder's premium, which is zero in an unhedged auction

        A bidder's cell has its bid, or its commitment until that is opened.
        Everything is paid at once, after the last step.
"""

from . import legs
from . import terms
from . import vault

uses: legs
uses: vault

# The status has three sets of bidders, the seller's stake, the number of bids,
# and four bits for each bidder's place among them.
LOCKED: constant(uint256) = 48
COVERED: constant(uint256) = 64
OPENED: constant(uint256) = 80
SELLER_STAKED: constant(uint256) = 1 << 96
BIDS: constant(uint256) = 104
PLACES: constant(uint256) = 128

SELLER: constant(uint256) = 0
SELLER_DEADLINE: constant(uint256) = 1
PREMIUM_DEADLINE: constant(uint256) = 2
LOW: constant(uint256) = 2**128 - 1


@internal
def apply(leg: terms.Leg, sender: address, call: uint256):
    parties: uint256 = (leg.header >> terms.PARTIES) & 255
    counts: uint256 = (parties - 1) << terms.KEYS | parties << terms.MEMBERS | 1 << terms.ROWS
    assert leg.header & 255 <= terms.SECOND_PRICE and leg.header & (2**24 - 1) << terms.KEYS == counts, "malformed terms"
    status: uint256 = legs.status[leg.id]
    action: uint256 = call & 255

    if action == terms.SETTLE:
        assert leg.step > (leg.header >> terms.LAST_STEP) & 65535 and status & legs.HOLDS != 0, "nothing due"
        legs.status[leg.id] = (status ^ legs.HOLDS) + 1
        self._pay_out(leg, status)
    elif action == terms.REVEAL:
        bit: uint256 = 1 << (legs.KEYS + ((call >> 8) & 255))
        assert status & bit == 0, "done already"
        assert leg.step <= ((leg.header >> terms.KEYS_FROM) & 65535) + ((call >> 24) & 255), "late"
        legs.status[leg.id] = (status | bit) + 1
    else:
        legs.status[leg.id] = (self._stake(leg, sender, call, status) | legs.HOLDS) + 1


@internal
def _stake(leg: terms.Leg, sender: address, call: uint256, status: uint256) -> uint256:
    """
    @dev Returns the status after a call that only one party may make.
    """
    action: uint256 = call & 255
    party: uint256 = (call >> 8) & 255
    amount: uint256 = call >> 128
    kind: uint256 = leg.header & 255
    parties: uint256 = (leg.header >> terms.PARTIES) & 255
    bounds: uint256 = terms.word(leg.rows_at)
    premium: uint256 = terms.word(leg.rows_at + 1) & LOW
    bids_final: uint256 = (leg.header >> terms.KEYS_FROM) & 65535
    assert party < parties, "no such action"
    assert convert(sender, uint256) == terms.word(leg.members_at + party), "not the owner"

    if party == SELLER:
        if kind == terms.LOT:
            assert action == terms.TRANSFER, "no such action"
            assert amount == bounds >> 128, "wrong amount"
        else:
            assert action == terms.DEPOSIT and premium != 0, "no such action"
            assert amount == premium * (parties - 1), "wrong amount"
        assert status & SELLER_STAKED == 0, "done already"
        assert leg.step <= SELLER_DEADLINE, "late"
        return status | SELLER_STAKED

    is_sealed: bool = kind >= terms.FIRST_PRICE
    covered: uint256 = 1 << (COVERED + party)
    locked: uint256 = 1 << (LOCKED + party)
    opened: uint256 = 1 << (OPENED + party)
    if action == terms.OPENING_PREMIUM:
        assert is_sealed and premium != 0, "no such action"
        assert amount == premium, "wrong amount"
        assert status & covered == 0, "done already"
        assert leg.step <= PREMIUM_DEADLINE, "late"
        return status | covered

    if action == terms.OPEN:
        assert is_sealed and status & locked != 0, "not committed"
        assert status & opened == 0, "done already"
        assert leg.step <= bids_final, "late"
        assert amount >= bounds >> 128 and amount <= bounds & LOW, "wrong amount"
        assert self._commitment(party, amount) == legs.cells[leg.id][party], "wrong opening"
        legs.cells[leg.id][party] = amount
        return status | opened

    assert status & locked == 0, "done already"
    assert premium == 0 or status & SELLER_STAKED != 0, "not covered"
    place: uint256 = (status >> BIDS) & 255
    placed: uint256 = (status | locked | place << (PLACES + 4 * party)) + (1 << BIDS)
    if is_sealed:
        assert action == terms.COMMIT, "no such action"
        assert amount == bounds & LOW, "wrong amount"
        assert leg.step < bids_final, "late"
        assert premium == 0 or status & covered != 0, "not covered"
        legs.cells[leg.id][party] = terms.word(terms.proof_at())
        return placed

    assert action == terms.BID and kind == terms.OPEN_BIDS, "no such action"
    assert amount >= bounds >> 128, "wrong amount"
    assert leg.step <= bids_final, "late"
    legs.cells[leg.id][party] = amount
    return placed | opened


@internal
@view
def _commitment(bidder: uint256, bid: uint256) -> uint256:
    preimage: Bytes[103] = concat(
        b"earnest/v1/bid\x00",
        convert(terms.word(terms.DEAL), bytes32),
        convert(convert(bidder, uint64), bytes8),
        convert(convert(bid, uint128), bytes16),
        convert(terms.word(terms.proof_at()), bytes32),
    )
    return convert(sha256(preimage), uint256)


@internal
def _pay_out(leg: terms.Leg, status: uint256):
    """
    @dev The leg has ended, so a payee that calls back can change nothing that this reads.
    """
    kind: uint256 = leg.header & 255
    parties: uint256 = (leg.header >> terms.PARTIES) & 255
    bounds: uint256 = terms.word(leg.rows_at)
    premium: uint256 = terms.word(leg.rows_at + 1) & LOW

    # The seller stands for nobody: no key names it, and it makes no bid.
    named: uint256 = SELLER
    best: uint256 = SELLER
    best_rank: uint256 = 0
    next_bid: uint256 = bounds >> 128
    for bidder: uint256 in range(1, parties, bound=terms.MAX_PARTIES):
        if (status >> legs.KEYS) & 65535 == 1 << (bidder - 1):
            named = bidder
        if (status >> (OPENED + bidder)) & 1 == 1:
            # Of equal bids, the earlier ranks higher.
            rank: uint256 = legs.cells[leg.id][bidder] << 8 | 16 - ((status >> (PLACES + 4 * bidder)) & 15)
            next_bid = max(next_bid, min(rank, best_rank) >> 8)
            if rank > best_rank:
                best = bidder
                best_rank = rank

    if kind == terms.LOT:
        vault.pay(leg.members_at + named, bounds >> 128, 0)
        return

    is_sold: bool = named != SELLER and named == best
    price: uint256 = next_bid if kind == terms.SECOND_PRICE else best_rank >> 8
    harmed: uint256 = best if kind == terms.SECOND_PRICE else SELLER
    coins: uint256[terms.MAX_PARTIES] = empty(uint256[terms.MAX_PARTIES])
    assets: uint256[terms.MAX_PARTIES] = empty(uint256[terms.MAX_PARTIES])
    if status & SELLER_STAKED != 0:
        coins[SELLER] = premium * (parties - 1)
    for bidder: uint256 in range(1, parties, bound=terms.MAX_PARTIES):
        is_locked: bool = (status >> (LOCKED + bidder)) & 1 == 1
        is_opened: bool = (status >> (OPENED + bidder)) & 1 == 1
        if is_locked:
            assets[bidder] = legs.cells[leg.id][bidder] if kind == terms.OPEN_BIDS else bounds & LOW
        if is_opened and not is_sold:
            coins[SELLER] -= premium
            coins[bidder] += premium
        if (status >> (COVERED + bidder)) & 1 == 1:
            coins[harmed if is_locked and not is_opened else bidder] += premium
    if is_sold:
        assets[best] -= price
        assets[SELLER] = price

    for member: uint256 in range(parties, bound=terms.MAX_PARTIES):
        vault.pay(leg.members_at + member, assets[member], coins[member])
