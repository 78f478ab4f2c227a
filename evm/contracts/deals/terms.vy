# pragma version 0.4.3
"""
@title Reads the arguments of `act`
@dev    They are read from the calldata, since Vyper would copy them for every
        function that took them.

        Terms are 32-byte words. Fields are listed from the lowest bit, with widths:

            words    fields
            1        deal id
            1        kind 8, parties 8, keys 8, members 8, rows 8, unused 8,
                     the leg's place in the deal 16, and in steps:
                     signed_from 16, active_by 16, keys_from 16, last_step 16;
                     in milliseconds: step length 64, start 64
            1        token 160 (zero for the native coin), is ERC-721 1, unused 31,
                     each key's owner 16 x 4
            1        Merkle root of the redemption premiums that may be made
            parties  the address of the key with which the party signs
            keys     hashlock
            members  the account of a party that this leg can pay
            2 x rows see `digraph.vy` and `auction.vy`
            0 or 1   an ERC-721 token's id

        A call is one word: action 8, index 8, key 8, number of signers 8, unused 32,
        signers 16 x 4, amount 128. The index is a row, a voter, a bidder or the key
        that is revealed, and only a redemption premium has a key.

        A proof is the secret, commitment or salt, if the action has one; then each
        signature in two words, as EIP-2098 has it; then a redemption premium's
        Merkle path.
"""

# It is copied for every function that takes it, so it leaves the header packed.
struct Leg:
    id: bytes32
    header: uint256
    # The step that this block is in.
    step: uint256
    # Where the accounts and the rows begin, in words.
    members_at: uint256
    rows_at: uint256


MAX_PARTIES: constant(uint256) = 16
MAX_ROWS: constant(uint256) = 8
MAX_MERKLE_DEPTH: constant(uint256) = 16
FIXED_WORDS: constant(uint256) = 4
MAX_TERMS_BYTES: constant(uint256) = 32 * (FIXED_WORDS + 3 * MAX_PARTIES + 2 * MAX_ROWS + 1)
MAX_PROOF_BYTES: constant(uint256) = 32 * (2 * MAX_PARTIES + MAX_MERKLE_DEPTH)

# Words.
DEAL: constant(uint256) = 0
HEADER: constant(uint256) = 1
TOKEN: constant(uint256) = 2
ROOT: constant(uint256) = 3

# Where the header has its fields, after the kind.
PARTIES: constant(uint256) = 8
KEYS: constant(uint256) = 16
MEMBERS: constant(uint256) = 24
ROWS: constant(uint256) = 32
SIGNED_FROM: constant(uint256) = 64
ACTIVE_BY: constant(uint256) = 80
KEYS_FROM: constant(uint256) = 96
LAST_STEP: constant(uint256) = 112

# Kinds.
UNHEDGED: constant(uint256) = 0
PATHS: constant(uint256) = 1
TREE: constant(uint256) = 2
LOT: constant(uint256) = 3
OPEN_BIDS: constant(uint256) = 4
FIRST_PRICE: constant(uint256) = 5
SECOND_PRICE: constant(uint256) = 6

# Actions.
SETTLE: constant(uint256) = 0
ESCROW_PREMIUM: constant(uint256) = 1
REDEMPTION_PREMIUM: constant(uint256) = 2
TRANSFER: constant(uint256) = 3
TRADE: constant(uint256) = 4
VOTE: constant(uint256) = 5
REVEAL: constant(uint256) = 6
DEPOSIT: constant(uint256) = 7
BID: constant(uint256) = 8
OPENING_PREMIUM: constant(uint256) = 9
COMMIT: constant(uint256) = 10
OPEN: constant(uint256) = 11

# Sets of actions.
STAKES_ASSET: constant(uint256) = 2**TRANSFER | 2**BID | 2**COMMIT
STAKES_PREMIUM: constant(uint256) = 2**ESCROW_PREMIUM | 2**REDEMPTION_PREMIUM | 2**DEPOSIT | 2**OPENING_PREMIUM
PROVED: constant(uint256) = 2**REDEMPTION_PREMIUM | 2**VOTE | 2**REVEAL | 2**COMMIT | 2**OPEN

# The bits of a call that count its signers.
SIGNERS: constant(uint256) = 255 << 24

# The selector, four arguments and a length come before the terms.
TERMS_AT: constant(uint256) = 4 + 5 * 32


@internal
@view
def read(id: bytes32, size: uint256, header: uint256) -> Leg:
    # No field is wider than 64 bits, so the unchecked arithmetic here and on the result cannot overflow.
    assert convert(slice(msg.data, 4, 32), uint256) == 4 * 32, "malformed terms"
    parties: uint256 = (header >> PARTIES) & 255
    keys: uint256 = (header >> KEYS) & 255
    members: uint256 = (header >> MEMBERS) & 255
    members_at: uint256 = unsafe_add(FIXED_WORDS, unsafe_add(parties, keys))
    rows_at: uint256 = unsafe_add(members_at, members)
    assert size >= unsafe_add(rows_at, ((header >> ROWS) & 255) << 1) << 5, "malformed terms"
    assert parties <= MAX_PARTIES and keys <= parties and members <= parties, "malformed terms"

    step: uint256 = 0
    now_ms: uint256 = unsafe_mul(block.timestamp, 1000)
    if now_ms > header >> 192:
        past_ms: uint256 = unsafe_sub(unsafe_sub(now_ms, header >> 192), 1)
        step = unsafe_add(unsafe_div(past_ms, (header >> 128) & (2**64 - 1)), 1)
    return Leg(id=id, header=header, step=step, members_at=members_at, rows_at=rows_at)


@internal
@view
def word(place: uint256) -> uint256:
    return convert(slice(msg.data, unsafe_add(TERMS_AT, place << 5), 32), uint256)


@internal
@view
def item() -> uint256:
    """
    @dev The last word of the terms.
    """
    return self.word((convert(slice(msg.data, TERMS_AT - 32, 32), uint256) >> 5) - 1)


@internal
@view
def proof_at() -> uint256:
    """
    @dev The proof's first word, counted like those of the terms, so that `word` reads it.
    """
    offset: uint256 = convert(slice(msg.data, 4 + 2 * 32, 32), uint256)
    assert offset & 31 == 0, "malformed proof"
    return (offset >> 5) - 4
