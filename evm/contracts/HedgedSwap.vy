# pragma version 0.4.3
# pragma evm-version london
# pragma optimize gas
"""
@title Earnest's two-party hedged swap
@license MIT OR Apache-2.0
@notice Holds one chain's side (a leg) of any number of hedged swaps. It has no
        owner, no upgrade and no fee. It has not been audited.
@dev    Level 0 is the principal, in the native coin or an ERC-20 token. Each
        higher level is a premium, in the native coin, on the level below it.
        The leg's sender owns the even levels and its receiver the odd ones.

        A leg is a fixed sequence of moves, each with a deadline: lock the top
        level; then, for each lower level, lock it and reveal its secret. So its
        whole state is the count of moves made, and a missed move ends it.

        Callers pass the terms with every call. The leg's id is their hash, so a
        leg with other terms is another leg. They are packed, big-endian:

            bytes  field
            32     deal id
            20     sender
            8      start, in milliseconds since 1970
            1      side: 0 or 1, this chain's place in the deal
            1      premium rounds: 0 for an unhedged swap
            20     receiver
            8      step length, in milliseconds
            20     token, or zero for the native coin
            16     amount of level 0
            32     hashlock of level 0
            16     amount of level 1
            ...    and so on; a top premium level has no hashlock
"""

from ethereum.ercs import IERC20


event Locked:
    leg: indexed(bytes32)
    level: uint256


event Revealed:
    leg: indexed(bytes32)
    level: uint256
    secret: bytes32
    caller: address


event Settled:
    leg: indexed(bytes32)
    caller: address


# A payout could not be delivered, and waits for `withdraw`.
event Credited:
    owner: indexed(address)
    token: indexed(address)
    amount: uint256


event Withdrawn:
    owner: indexed(address)
    token: indexed(address)
    amount: uint256


# What a call needs to know about one level of one leg.
struct Level:
    owner: address
    other: address
    token: address
    side: uint256
    top: uint256
    # The moves that come before this level's lock.
    moves_before: uint256
    lock_by_ms: uint256
    reveal_by_ms: uint256
    hashlock: bytes32
    amount: uint256
    # The amounts one and two levels up, or 0 past the top.
    cover: uint256
    held_over: uint256


MAX_ROUNDS: constant(uint256) = 16
HEADER_BYTES: constant(uint256) = 110
LEVEL_BYTES: constant(uint256) = 48
MAX_TERMS_BYTES: constant(uint256) = HEADER_BYTES + MAX_ROUNDS * LEVEL_BYTES + 16
NATIVE: constant(address) = empty(address)

# What a payout may burn before it is credited instead.
NATIVE_PAYOUT_GAS: constant(uint256) = 30_000
TOKEN_PAYOUT_GAS: constant(uint256) = 200_000

SETTLED: constant(uint256) = 128

IDLE: constant(uint256) = 1
PULLING: constant(uint256) = 2

# Leg id -> moves made, plus SETTLED once a missed move has ended the leg. Each
# change logs one event, so a client can tell whether it has seen them all.
moves: public(HashMap[bytes32, uint256])
# Owner -> token -> payouts that could not be delivered.
owed: public(HashMap[address, HashMap[address, uint256]])
pull_guard: uint256


@deploy
def __init__():
    self.pull_guard = IDLE


@external
@payable
def lock(terms: Bytes[MAX_TERMS_BYTES], level: uint256):
    """
    @notice Lock a level that the caller owns. Send a native amount with the
            call; approve a token amount before it.
    """
    leg: bytes32 = keccak256(terms)
    at: Level = self._read(terms, level)
    assert msg.sender == at.owner, "not the owner"
    assert self.moves[leg] == at.moves_before, "out of turn"
    assert unsafe_mul(block.timestamp, 1000) <= at.lock_by_ms, "late"

    self.moves[leg] = unsafe_add(at.moves_before, 1)
    log Locked(leg=leg, level=level)

    if at.token == NATIVE:
        assert msg.value == at.amount, "wrong amount"
    else:
        assert msg.value == 0, "wrong amount"
        self._pull(at.token, at.amount)

    if at.held_over != 0:
        self._pay_native(at.owner, at.held_over)


@external
def reveal(terms: Bytes[MAX_TERMS_BYTES], level: uint256, secret: bytes32):
    """
    @notice Present a level's secret. At level 0 it redeems the principal; above,
            it puts the level in force. Anyone may call this.
    """
    leg: bytes32 = keccak256(terms)
    at: Level = self._read(terms, level)
    assert level < at.top or level == 0, "no such round"
    assert self.moves[leg] == unsafe_add(at.moves_before, 1), "out of turn"
    assert unsafe_mul(block.timestamp, 1000) <= at.reveal_by_ms, "late"
    assert sha256(secret) == at.hashlock, "wrong secret"

    self.moves[leg] = unsafe_add(at.moves_before, 2)
    log Revealed(leg=leg, level=level, secret=secret, caller=msg.sender)

    if level == 0:
        self._pay(at.other, at.token, at.amount, at.cover)
    elif at.side == 1:
        # Side 0 holds the cover over until the next level is locked.
        self._pay_native(at.other, at.cover)


@external
def settle(terms: Bytes[MAX_TERMS_BYTES]):
    """
    @notice End a leg whose next move is overdue, and pay out all that it holds.
            Anyone may call this.
    """
    leg: bytes32 = keccak256(terms)
    made: uint256 = self.moves[leg]
    top: uint256 = convert(slice(terms, 61, 1), uint256)
    total: uint256 = 2 if top == 0 else 2 * top + 1
    assert made != 0 and made < min(total, SETTLED), "nothing due"

    left: uint256 = total - made
    at: Level = self._read(terms, (left - 1) // 2)
    awaits_secret: bool = left % 2 == 1
    due_ms: uint256 = at.reveal_by_ms if awaits_secret else at.lock_by_ms
    assert block.timestamp * 1000 > due_ms, "nothing due"

    self.moves[leg] = made + SETTLED
    log Settled(leg=leg, caller=msg.sender)

    if awaits_secret:
        # The level was locked in vain: its owner takes it back, with its cover.
        self._pay(at.owner, at.token, at.amount, at.cover)
    else:
        # The owner never locked: the other takes its cover back, with what the owner left held over.
        self._pay_native(at.other, at.cover + at.held_over)


@external
def withdraw(token: address, to: address):
    """
    @notice Send to `to` the caller's undelivered payouts in `token` (zero for
            the native coin), with no limit on gas.
    """
    amount: uint256 = self.owed[msg.sender][token]
    assert amount != 0, "nothing owed"
    assert to != empty(address), "no recipient"
    self.owed[msg.sender][token] = 0
    log Withdrawn(owner=msg.sender, token=token, amount=amount)

    if token == NATIVE:
        raw_call(to, b"", value=amount)
    else:
        assert extcall IERC20(token).transfer(to, amount, default_return_value=True), "transfer failed"


@internal
@pure
def _read(terms: Bytes[MAX_TERMS_BYTES], level: uint256) -> Level:
    # No field is wider than 128 bits and `level` is at most MAX_ROUNDS, so the
    # unchecked arithmetic here and on the result cannot overflow.
    word: uint256 = extract32(terms, 32, output_type=uint256)
    sender: address = convert(word >> 96, address)
    start_ms: uint256 = (word >> 32) & (2**64 - 1)
    side: uint256 = (word >> 24) & 255
    top: uint256 = (word >> 16) & 255
    word = extract32(terms, 62, output_type=uint256)
    receiver: address = convert(word >> 96, address)
    step_ms: uint256 = (word >> 32) & (2**64 - 1)

    size: uint256 = HEADER_BYTES + LEVEL_BYTES
    if top != 0:
        size = unsafe_add(HEADER_BYTES + 16, unsafe_mul(top, LEVEL_BYTES))
    assert len(terms) == size and side <= 1, "malformed terms"
    assert level <= top, "no such level"

    at: Level = empty(Level)
    at.side = side
    at.top = top
    if level & 1 == 0:
        at.owner = sender
        at.other = receiver
    else:
        at.owner = receiver
        at.other = sender

    # Each amount is read as the low half of the word that ends with it.
    offset: uint256 = unsafe_add(HEADER_BYTES - 16, unsafe_mul(level, LEVEL_BYTES))
    at.amount = extract32(terms, offset, output_type=uint256) & (2**128 - 1)
    if level == 0:
        at.token = convert(extract32(terms, 78, output_type=uint256) & (2**160 - 1), address)
    elif level == top:
        # The first deposits take steps 1 and 2, side 1 first.
        at.lock_by_ms = unsafe_add(start_ms, unsafe_mul(unsafe_sub(2, side), step_ms))
        return at
    at.hashlock = extract32(terms, unsafe_add(offset, 32))

    steps_before: uint256 = 0
    above: uint256 = unsafe_sub(top, level)
    if above != 0:
        at.moves_before = unsafe_sub(unsafe_mul(above, 2), 1)
        steps_before = unsafe_mul(at.moves_before, 2)
        at.cover = extract32(terms, unsafe_add(offset, LEVEL_BYTES), output_type=uint256) & (2**128 - 1)
        if above > 1 and side == 0:
            at.held_over = extract32(terms, unsafe_add(offset, 2 * LEVEL_BYTES), output_type=uint256) & (2**128 - 1)

    # A round takes four steps: lock on side 0, lock on side 1, secret on side 1, secret on side 0.
    round_start_ms: uint256 = unsafe_add(start_ms, unsafe_mul(steps_before, step_ms))
    at.lock_by_ms = unsafe_add(round_start_ms, unsafe_mul(unsafe_add(1, side), step_ms))
    at.reveal_by_ms = unsafe_add(round_start_ms, unsafe_mul(unsafe_sub(4, side), step_ms))
    return at


@internal
def _pull(token: address, amount: uint256):
    # A deposit nested inside this one could hide a token's fee from the balance check.
    assert self.pull_guard == IDLE, "re-entered"
    self.pull_guard = PULLING
    before: uint256 = staticcall IERC20(token).balanceOf(self)
    assert extcall IERC20(token).transferFrom(msg.sender, self, amount, default_return_value=True), "transfer failed"
    assert staticcall IERC20(token).balanceOf(self) == before + amount, "token takes a fee"
    self.pull_guard = IDLE


@internal
def _pay(to: address, token: address, amount: uint256, premium: uint256):
    if token == NATIVE:
        self._pay_native(to, unsafe_add(amount, premium))
    else:
        self._pay_token(to, token, amount)
        self._pay_native(to, premium)


@internal
def _pay_native(to: address, amount: uint256):
    # A caller that starves this call has too little gas left to write the credit.
    if amount != 0:
        if not raw_call(to, b"", value=amount, gas=NATIVE_PAYOUT_GAS, revert_on_failure=False):
            self._credit(to, NATIVE, amount)


@internal
def _pay_token(to: address, token: address, amount: uint256):
    gas_before: uint256 = msg.gas
    ok: bool = False
    answer: Bytes[32] = b""
    ok, answer = raw_call(
        token,
        abi_encode(to, amount, method_id=method_id("transfer(address,uint256)")),
        max_outsize=32,
        gas=TOKEN_PAYOUT_GAS,
        revert_on_failure=False,
    )
    if not ok or (len(answer) != 0 and convert(answer, uint256) == 0):
        # Otherwise a caller could turn a good payout into a credit by starving it.
        assert gas_before >= TOKEN_PAYOUT_GAS + 10_000, "too little gas"
        self._credit(to, token, amount)


@internal
def _credit(owner: address, token: address, amount: uint256):
    self.owed[owner][token] += amount
    log Credited(owner=owner, token=token, amount=amount)
