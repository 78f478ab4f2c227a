# pragma version 0.4.3
# pragma evm-version london
# pragma optimize gas
"""
@title Earnest's two-party hedged swap, against Bitcoin
@license MIT OR Apache-2.0
@notice Holds this chain's leg of any number of swaps whose other leg is on
        Bitcoin. It has no owner, no upgrade and no fee. It has not been audited.
@dev    A late move on Bitcoin can still be mined for one more step, so the
        answer to it is due one step later than in `HedgedSwap`. The functions,
        events and terms are those of `HedgedSwap`, with at most one premium
        round, and with 2 added to the side.

            side  premium  escrow  secret  (in steps; two fewer if unhedged)
            2     2        3       8
            3     1        5       6
"""

from . import HedgedSwap as swap

initializes: swap

exports: (swap.moves, swap.owed, swap.withdraw)


struct Leg:
    sender: address
    receiver: address
    token: address
    # 1 if the leg takes a premium, and otherwise 0. So also the moves that come before the escrow.
    top: uint256
    premium_by_ms: uint256
    escrow_by_ms: uint256
    reveal_by_ms: uint256
    hashlock: bytes32
    amount: uint256
    premium: uint256


UNHEDGED_BYTES: constant(uint256) = 158
HEDGED_BYTES: constant(uint256) = 174


@deploy
def __init__():
    swap.__init__()


@external
@payable
def lock(terms: Bytes[HEDGED_BYTES], level: uint256):
    """
    @notice Lock the premium (level 1) as the receiver, or the principal (level 0)
            as the sender. Send a native amount with the call; approve a token
            amount before it.
    """
    id: bytes32 = keccak256(terms)
    leg: Leg = self._read(terms)
    assert level <= leg.top, "no such level"
    is_premium: bool = level == 1
    assert msg.sender == (leg.receiver if is_premium else leg.sender), "not the owner"
    assert swap.moves[id] == leg.top - level, "out of turn"
    assert block.timestamp * 1000 <= (leg.premium_by_ms if is_premium else leg.escrow_by_ms), "late"

    swap.moves[id] = leg.top - level + 1
    log swap.Locked(leg=id, level=level)

    if is_premium:
        assert msg.value == leg.premium, "wrong amount"
    elif leg.token == swap.NATIVE:
        assert msg.value == leg.amount, "wrong amount"
    else:
        assert msg.value == 0, "wrong amount"
        swap._pull(leg.token, leg.amount)


@external
def reveal(terms: Bytes[HEDGED_BYTES], level: uint256, secret: bytes32):
    """
    @notice Redeem the principal for the receiver, and return its premium. Anyone
            may call this.
    """
    id: bytes32 = keccak256(terms)
    leg: Leg = self._read(terms)
    assert level == 0, "no such round"
    assert swap.moves[id] == leg.top + 1, "out of turn"
    assert block.timestamp * 1000 <= leg.reveal_by_ms, "late"
    assert sha256(secret) == leg.hashlock, "wrong secret"

    swap.moves[id] = leg.top + 2
    log swap.Revealed(leg=id, level=0, secret=secret, caller=msg.sender)
    swap._pay(leg.receiver, leg.token, leg.amount, leg.premium)


@external
def settle(terms: Bytes[HEDGED_BYTES]):
    """
    @notice End a leg whose next move is overdue, and pay out all that it holds.
            Anyone may call this.
    """
    id: bytes32 = keccak256(terms)
    leg: Leg = self._read(terms)
    made: uint256 = swap.moves[id]
    assert made != 0 and made <= leg.top + 1, "nothing due"
    is_escrowed: bool = made > leg.top
    assert block.timestamp * 1000 > (leg.reveal_by_ms if is_escrowed else leg.escrow_by_ms), "nothing due"

    swap.moves[id] = made + swap.SETTLED
    log swap.Settled(leg=id, caller=msg.sender)

    if is_escrowed:
        swap._pay(leg.sender, leg.token, leg.amount, leg.premium)
    else:
        swap._pay_native(leg.receiver, leg.premium)


@internal
@pure
def _read(terms: Bytes[HEDGED_BYTES]) -> Leg:
    word: uint256 = extract32(terms, 32, output_type=uint256)
    leg: Leg = empty(Leg)
    leg.sender = convert(word >> 96, address)
    leg.top = (word >> 16) & 255
    start_ms: uint256 = (word >> 32) & (2**64 - 1)
    side: uint256 = (word >> 24) & 255
    assert leg.top <= 1 and (side == 2 or side == 3), "malformed terms"
    assert len(terms) == (UNHEDGED_BYTES if leg.top == 0 else HEDGED_BYTES), "malformed terms"

    word = extract32(terms, 62, output_type=uint256)
    leg.receiver = convert(word >> 96, address)
    step_ms: uint256 = (word >> 32) & (2**64 - 1)

    # Each of these is read as the low end of the word that ends with it.
    leg.token = convert(extract32(terms, 78, output_type=uint256) & (2**160 - 1), address)
    leg.amount = extract32(terms, 94, output_type=uint256) & (2**128 - 1)
    leg.hashlock = extract32(terms, 126)
    if leg.top == 1:
        leg.premium = extract32(terms, 142, output_type=uint256) & (2**128 - 1)

    round_start_ms: uint256 = start_ms + 2 * leg.top * step_ms
    if side == 2:
        leg.premium_by_ms = start_ms + 2 * step_ms
        leg.escrow_by_ms = round_start_ms + step_ms
        leg.reveal_by_ms = round_start_ms + 6 * step_ms
    else:
        leg.premium_by_ms = start_ms + step_ms
        leg.escrow_by_ms = round_start_ms + 3 * step_ms
        leg.reveal_by_ms = round_start_ms + 4 * step_ms
    return leg
