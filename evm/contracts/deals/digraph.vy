# pragma version 0.4.3
"""
@title One transfer of a multi-party swap, or all a brokered deal's transfers of one asset
@dev    A row of the terms is a transfer:

            word  fields, from the lowest bit
            0     sender 8 and recipient 8, as members; is a trade 8, unused 8,
                  the escrow premium's deadline 16, the transfer's deadline 16
            1     escrow premium 128, amount 128

        A transfer's state is a word whose lowest 64 bits are free. The first
        transfer shares its word with the status, so a plain leg takes one slot.
"""

from . import legs
from . import terms
from . import vault

uses: legs
uses: vault

# Where the status has the set of votes.
VOTES: constant(uint256) = 48

# A transfer's state: the keys whose redemption premiums were made, those still
# held, four flags, and key 0's premium. Another key's has a cell.
REDEMPTIONS: constant(uint256) = 64
REDEMPTIONS_HELD: constant(uint256) = 80
PREMIUM_MADE: constant(uint256) = 1 << 96
PREMIUM_HELD: constant(uint256) = 1 << 97
MADE: constant(uint256) = 1 << 98
HELD: constant(uint256) = 1 << 99
ANY_HELD: constant(uint256) = 65535 << REDEMPTIONS_HELD | PREMIUM_HELD | HELD

IS_TRADE: constant(uint256) = 1 << 16
LOW: constant(uint256) = 2**128 - 1
ONE: constant(uint256) = 1


@internal
def apply(leg: terms.Leg, sender: address, call: uint256, short: uint256):
    """
    @param short The coins that a transfer has not brought. They come out of what it pays its sender.
    """
    status: uint256 = legs.status[leg.id]
    action: uint256 = call & 255
    index: uint256 = (call >> 8) & 255
    state: uint256 = 0

    if action == terms.REVEAL or (action == terms.VOTE and leg.header & 255 == terms.TREE):
        steps_at: uint256 = terms.KEYS_FROM if action == terms.REVEAL else terms.SIGNED_FROM
        bit: uint256 = 1 << unsafe_add(legs.KEYS if action == terms.REVEAL else VOTES, index)
        assert status & bit == 0, "done already"
        assert leg.step <= unsafe_add((leg.header >> steps_at) & 65535, (call >> 24) & 255), "late"
        status |= bit
    elif action != terms.SETTLE:
        assert index < (leg.header >> terms.ROWS) & 255, "no such action"
        state = self._stake(leg, sender, call, status if index == 0 else legs.cells[leg.id][index])
        if index == 0:
            status = state
        else:
            legs.cells[leg.id][index] = state
        status |= legs.HOLDS
        if action == terms.TRADE:
            self._check_balance(leg, index, status)
    status = unsafe_add(status, 1)

    # Until the premiums are in force or have failed to be, only a transfer or a key can release anything.
    if (state & MADE) | (status & (65535 << legs.KEYS)) != 0 or leg.step > (leg.header >> terms.ACTIVE_BY) & 65535:
        assert self._release(leg, status, index, short) or action != terms.SETTLE, "nothing due"
    else:
        assert action != terms.SETTLE, "nothing due"
        legs.status[leg.id] = status


@internal
def _release(leg: terms.Leg, old_status: uint256, short_row: uint256, short: uint256) -> bool:
    """
    @dev Stores a status less all that is due, and only then pays that. Returns whether anything was.
    """
    rows: uint256 = (leg.header >> terms.ROWS) & 255
    key_count: uint256 = (leg.header >> terms.KEYS) & 255
    every_key: uint256 = unsafe_sub(ONE << key_count, 1)
    keys: uint256 = (old_status >> legs.KEYS) & 65535
    is_tree: bool = leg.header & 255 == terms.TREE
    is_over: bool = leg.step > (leg.header >> terms.LAST_STEP) & 65535
    is_redeemed: bool = keys == every_key
    if is_redeemed:
        for row: uint256 in range(rows, bound=terms.MAX_ROWS):
            if (old_status if row == 0 else legs.cells[leg.id][row]) & MADE == 0:
                is_redeemed = is_redeemed and leg.step > (terms.word(leg.rows_at + 2 * row) >> 48) & 65535

    coins: uint256[terms.MAX_PARTIES] = empty(uint256[terms.MAX_PARTIES])
    assets: uint256[terms.MAX_PARTIES] = empty(uint256[terms.MAX_PARTIES])
    traded: uint256[terms.MAX_PARTIES] = empty(uint256[terms.MAX_PARTIES])
    is_anything_due: bool = False
    status: uint256 = 0
    for row: uint256 in range(rows, bound=terms.MAX_ROWS):
        before: uint256 = old_status & ~legs.HOLDS if row == 0 else legs.cells[leg.id][row]
        state: uint256 = before
        if state & ANY_HELD != 0:
            who: uint256 = terms.word(unsafe_add(leg.rows_at, row << 1))
            amounts: uint256 = terms.word(unsafe_add(leg.rows_at, row << 1 | 1))
            giver: uint256 = who & 255
            taker: uint256 = (who >> 8) & 255
            never_activated: bool = leg.step > (leg.header >> terms.ACTIVE_BY) & 65535 and (
                state & PREMIUM_MADE == 0
                or (state >> REDEMPTIONS) & 65535 != every_key
                or (is_tree and (old_status >> VOTES) & 65535 != (ONE << ((leg.header >> terms.PARTIES) & 255)) - 1)
            )

            if state & HELD != 0 and (is_redeemed or is_over):
                state ^= HELD
                if is_redeemed:
                    assets[taker] += amounts >> 128
                    if who & IS_TRADE != 0:
                        traded[giver] += amounts >> 128
                elif who & IS_TRADE == 0:
                    assets[giver] += amounts >> 128

            if state & PREMIUM_HELD != 0:
                if state & MADE != 0 or never_activated:
                    state ^= PREMIUM_HELD
                    coins[giver] += amounts & LOW
                elif leg.step > (who >> 48) & 65535:
                    state ^= PREMIUM_HELD
                    coins[taker] += amounts & LOW
            if row == short_row:
                coins[giver] -= short

            refunds: uint256 = every_key if is_tree and never_activated else keys
            due: uint256 = (state >> REDEMPTIONS_HELD) & (every_key if is_over else refunds)
            if due != 0:
                state ^= due << REDEMPTIONS_HELD
                for key: uint256 in range(key_count, bound=terms.MAX_PARTIES):
                    if (due >> key) & 1 == 1:
                        premium: uint256 = state >> 128
                        if key != 0:
                            premium = legs.cells[leg.id][key << 8 | row]
                            legs.cells[leg.id][key << 8 | row] = 0
                        coins[taker if (refunds >> key) & 1 == 1 else giver] += premium
            is_anything_due = is_anything_due or state != before

        if state & ANY_HELD != 0:
            status |= legs.HOLDS
        if row == 0:
            status |= state
        elif state != before:
            legs.cells[leg.id][row] = state

    legs.status[leg.id] = status
    for member: uint256 in range((leg.header >> terms.MEMBERS) & 255, bound=terms.MAX_PARTIES):
        if coins[member] | assets[member] != 0:
            vault.pay(unsafe_add(leg.members_at, member), assets[member] - traded[member], coins[member])
    return is_anything_due


@internal
def _stake(leg: terms.Leg, sender: address, call: uint256, state: uint256) -> uint256:
    """
    @dev Returns a transfer's state once it has one more stake.
    """
    action: uint256 = call & 255
    row: uint256 = (call >> 8) & 255
    amount: uint256 = call >> 128
    row_at: uint256 = unsafe_add(leg.rows_at, row << 1)
    who: uint256 = terms.word(row_at)
    payer: uint256 = who & 255
    deadline: uint256 = 0
    marks: uint256 = 0

    if action == terms.REDEMPTION_PREMIUM:
        # The Merkle root has vouched for its signers and its amount.
        key: uint256 = (call >> 16) & 255
        assert key < (leg.header >> terms.KEYS) & 255 and leg.header & 255 != terms.UNHEDGED, "no such action"
        payer = (who >> 8) & 255
        deadline = unsafe_add((leg.header >> terms.SIGNED_FROM) & 65535, (call >> 24) & 255)
        marks = (1 << REDEMPTIONS | 1 << REDEMPTIONS_HELD) << key
        if key == 0:
            marks |= amount << 128
        else:
            legs.cells[leg.id][key << 8 | row] = amount
    elif action == terms.ESCROW_PREMIUM:
        assert leg.header & 255 != terms.UNHEDGED, "no such action"
        assert amount == terms.word(unsafe_add(row_at, 1)) & LOW, "wrong amount"
        deadline = (who >> 32) & 65535
        marks = PREMIUM_MADE | PREMIUM_HELD
    else:
        assert action == (terms.TRANSFER if who & IS_TRADE == 0 else terms.TRADE), "no such action"
        assert action == terms.TRADE or amount == terms.word(unsafe_add(row_at, 1)) >> 128, "wrong amount"
        deadline = (who >> 48) & 65535
        marks = MADE | HELD

    payer_at: uint256 = unsafe_add(leg.members_at, payer)
    assert payer_at < leg.rows_at and convert(sender, uint256) == terms.word(payer_at), "not the owner"
    assert state & marks == 0, "done already"
    assert leg.step <= deadline, "late"
    return state | marks


@internal
@view
def _check_balance(leg: terms.Leg, trade: uint256, status: uint256):
    """
    @dev Requires that a trader has given on no more than the leg holds for it.
    """
    trader: uint256 = terms.word(leg.rows_at + 2 * trade) & 255
    received: uint256 = 0
    given: uint256 = 0
    for row: uint256 in range((leg.header >> terms.ROWS) & 255, bound=terms.MAX_ROWS):
        if (status if row == 0 else legs.cells[leg.id][row]) & HELD != 0:
            who: uint256 = terms.word(leg.rows_at + 2 * row)
            amount: uint256 = terms.word(leg.rows_at + 2 * row + 1) >> 128
            if (who >> 8) & 255 == trader and row != trade:
                received += amount
            if who & 255 == trader and who & IS_TRADE != 0:
                given += amount
    assert given <= received, "exceeds the balance"
