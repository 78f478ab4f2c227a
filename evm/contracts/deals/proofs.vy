# pragma version 0.4.3
"""
@title Checks secrets, signatures and Merkle paths, as far as that needs no state
"""

from . import terms

# Half the order of secp256k1. A signature with a higher s is another's malleated twin.
HIGHEST_S: constant(uint256) = 57896044618658097711785492504343953926418782139537452191302581570759080747168

HASHKEY: constant(bytes32) = 0x6561726e6573742f76312f686173686b65790000000000000000000000000000  # earnest/v1/hashkey
VOTE: constant(bytes32) = 0x6561726e6573742f76312f766f74650000000000000000000000000000000000  # earnest/v1/vote
PATH: constant(bytes32) = 0x6561726e6573742f76312f7072656d69756d2d70617468000000000000000000  # earnest/v1/premium-path


@internal
@view
def check(leg: terms.Leg, call: uint256, size: uint256):
    action: uint256 = call & 255
    index: uint256 = (call >> 8) & 255
    signed: uint256 = (call >> 24) & 255
    if action >= terms.COMMIT:
        # A commitment may be followed by a note of one word, which only its bidder can read.
        assert signed == 0 and size >= 32 and size <= (64 if action == terms.COMMIT else 32), "malformed proof"
        return

    at: uint256 = terms.proof_at()
    end: uint256 = unsafe_add(at, size >> 5)
    parties: uint256 = (leg.header >> terms.PARTIES) & 255
    purpose: bytes32 = PATH
    if action == terms.REVEAL:
        assert index < (leg.header >> terms.KEYS) & 255, "no such action"
        owner: uint256 = (terms.word(terms.TOKEN) >> unsafe_add(192, index << 2)) & 15
        assert signed != 0 and (call >> 64) & 15 == owner, "wrong signers"
        hashlock: uint256 = terms.word(unsafe_add(unsafe_add(terms.FIXED_WORDS, parties), index))
        assert convert(sha256(convert(terms.word(at), bytes32)), uint256) == hashlock, "wrong secret"
        at = unsafe_add(at, 1)
        purpose = HASHKEY
    elif action == terms.VOTE:
        assert signed != 0 and (call >> 64) & 15 == index, "wrong signers"
        purpose = VOTE
    else:
        index = (call >> 16) & 255

    # Each party signs the signature before its own.
    deal: uint256 = terms.word(terms.DEAL)
    seen: uint256 = 0
    r: uint256 = 0
    parity_and_s: uint256 = 0
    for place: uint256 in range(signed, bound=terms.MAX_PARTIES):
        signer: uint256 = (call >> unsafe_add(64, place << 2)) & 15
        assert signer < parties and (seen >> signer) & 1 == 0, "wrong signers"
        seen |= 1 << signer
        digest: bytes32 = keccak256(abi_encode(purpose, deal, index, r, parity_and_s))
        r = convert(slice(msg.data, unsafe_add(terms.TERMS_AT, at << 5), 32), uint256)
        parity_and_s = convert(slice(msg.data, unsafe_add(terms.TERMS_AT + 32, at << 5), 32), uint256)
        at = unsafe_add(at, 2)
        s: uint256 = parity_and_s & (2**255 - 1)
        found: uint256 = convert(ecrecover(digest, unsafe_add(27, parity_and_s >> 255), r, s), uint256)
        named: uint256 = terms.word(unsafe_add(terms.FIXED_WORDS, signer))
        assert s <= HIGHEST_S and found != 0 and found == named, "forged signature"

    assert size & 31 == 0 and at <= end, "malformed proof"
    if action != terms.REDEMPTION_PREMIUM:
        assert at == end, "malformed proof"
        return

    # A leaf is the hash of one word and a branch of two, so neither can pass for the other.
    node: uint256 = convert(keccak256(convert(call, bytes32)), uint256)
    for place: uint256 in range(at, end, bound=terms.MAX_MERKLE_DEPTH):
        sibling: uint256 = terms.word(place)
        node = convert(keccak256(abi_encode(min(node, sibling), max(node, sibling))), uint256)
    assert node == terms.word(terms.ROOT), "no such premium"
