# pragma version 0.4.3
# pragma evm-version london
# pragma optimize gas
"""
@title Earnest's multi-party swaps, brokered deals and auctions
@license MIT OR Apache-2.0
@notice Holds any number of deals' contracts (legs). It has no owner, no upgrade
        and no fee. It has not been audited.
@dev    Callers pass a leg's terms with every call, and the leg's id is their hash.
        Anyone can make up terms, so under any terms a leg pays out only what it
        has taken in. `deals/terms.vy` lays out terms, calls and proofs.
"""

from .deals import auction
from .deals import digraph
from .deals import legs
from .deals import proofs
from .deals import terms
from .deals import vault

initializes: legs
initializes: vault
initializes: auction[legs := legs, vault := vault]
initializes: digraph[legs := legs, vault := vault]

exports: (legs.status, vault.owed, vault.item_owed, vault.withdraw, vault.withdraw_item)


# Each accepted call logs one of these two.
event Called:
    leg: indexed(bytes32)
    sender: address
    call: uint256


event Proved:
    leg: indexed(bytes32)
    sender: address
    call: uint256
    proof: Bytes[terms.MAX_PROOF_BYTES]


# One call of a batch.
struct Step:
    # Its terms' place in the batch.
    leg: uint256
    call: uint256
    proof: Bytes[terms.MAX_PROOF_BYTES]
    # Whether the call's amount is among the coins sent with the batch.
    brings_coins: bool


BRINGS_COINS: constant(uint256) = 1 << 160
MAX_BATCH_LEGS: constant(uint256) = 8
MAX_BATCH_STEPS: constant(uint256) = 16


@deploy
def __init__():
    vault.__init__()


@external
@payable
def act(
    leg_terms: Bytes[terms.MAX_TERMS_BYTES],
    call: uint256,
    proof: Bytes[terms.MAX_PROOF_BYTES],
    batched: uint256,
):
    """
    @notice Make one call to a leg, and pay out what is then due. Send a native
            stake with the call; approve a token before it. A native transfer may
            come less the escrow premium that it releases, which spares a payout.
    @param batched Zero. Only `batch` may say here who the sender is, and that it has the coins.
    """
    action: uint256 = call & 255
    amount: uint256 = call >> 128
    sender: address = msg.sender
    coins: uint256 = msg.value
    if batched != 0:
        assert msg.sender == self, "not the sender"
        sender = convert(batched & (BRINGS_COINS - 1), address)
        coins = 0 if batched & BRINGS_COINS == 0 else amount

    header: uint256 = extract32(leg_terms, 32 * terms.HEADER, output_type=uint256)
    leg: terms.Leg = terms.read(keccak256(leg_terms), len(leg_terms), header)
    assert leg.step <= (header >> terms.LAST_STEP) & 65535 or action == terms.SETTLE, "late"
    assert amount < 2**127, "wrong amount"

    if (terms.PROVED >> action) & 1 == 1:
        proofs.check(leg, call, len(proof))
    else:
        assert call & terms.SIGNERS == 0 and len(proof) == 0, "wrong signers"

    # The stake comes in before any state is read, so a token that calls back finds nothing half done.
    short: uint256 = 0
    if (terms.STAKES_ASSET >> action) & 1 == 1:
        short = vault.take_asset(sender, amount, coins)
    elif (terms.STAKES_PREMIUM >> action) & 1 == 1:
        assert coins == amount, "wrong amount"
    else:
        assert coins == 0 and (amount == 0 or action == terms.OPEN), "wrong amount"

    if len(proof) == 0:
        log Called(leg=leg.id, sender=sender, call=call)
    else:
        log Proved(leg=leg.id, sender=sender, call=call, proof=proof)
    if header & 255 <= terms.TREE:
        digraph.apply(leg, sender, call, short)
    else:
        assert short == 0, "wrong amount"
        auction.apply(leg, sender, call)


@external
@payable
def batch(
    leg_terms: DynArray[Bytes[terms.MAX_TERMS_BYTES], MAX_BATCH_LEGS],
    steps: DynArray[Step, MAX_BATCH_STEPS],
):
    """
    @notice Make several calls in order. One that is refused is passed over, and
            its coins go back, so nobody can undo a batch by making one of its
            calls first.
    """
    unspent: uint256 = msg.value
    for step: Step in steps:
        coins: uint256 = step.call >> 128 if step.brings_coins else 0
        assert coins <= unspent, "wrong amount"
        message: Bytes[4 + 6 * 32 + terms.MAX_TERMS_BYTES + terms.MAX_PROOF_BYTES] = abi_encode(
            leg_terms[step.leg],
            step.call,
            step.proof,
            convert(msg.sender, uint256) | (BRINGS_COINS if step.brings_coins else 0),
            method_id=method_id("act(bytes,uint256,bytes,uint256)"),
        )
        if raw_call(self, message, revert_on_failure=False):
            unspent -= coins
    vault.pay_coins(msg.sender, unspent)
