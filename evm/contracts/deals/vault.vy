# pragma version 0.4.3
"""
@title Takes stakes in and pays them out
@dev    No recipient and no token can hold up another payout. One that fails is
        credited, and waits to be withdrawn.
"""

from ethereum.ercs import IERC20
from ethereum.ercs import IERC721

from . import terms


event Credited:
    owner: indexed(address)
    token: indexed(address)
    # For an ERC-721 token, its id.
    amount: uint256


event Withdrawn:
    owner: indexed(address)
    token: indexed(address)
    amount: uint256


NATIVE: constant(address) = empty(address)
ADDRESS: constant(uint256) = 2**160 - 1
IS_ITEM: constant(uint256) = 2**160

# What a payout may burn before it is credited instead.
NATIVE_PAYOUT_GAS: constant(uint256) = 30_000
TOKEN_PAYOUT_GAS: constant(uint256) = 200_000

IDLE: constant(uint256) = 1
PULLING: constant(uint256) = 2

# Owner -> token -> payouts that could not be delivered.
owed: public(HashMap[address, HashMap[address, uint256]])
# ERC-721 contract -> id -> the owner to whom it could not be delivered.
item_owed: public(HashMap[address, HashMap[uint256, address]])
pull_guard: uint256


@deploy
def __init__():
    self.pull_guard = IDLE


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


@external
def withdraw_item(token: address, id: uint256, to: address):
    """
    @notice The same for an ERC-721 token.
    """
    assert self.item_owed[token][id] == msg.sender, "nothing owed"
    assert to != empty(address), "no recipient"
    self.item_owed[token][id] = empty(address)
    log Withdrawn(owner=msg.sender, token=token, amount=id)
    extcall IERC721(token).transferFrom(self, to, id)


@internal
def take_asset(owner: address, amount: uint256, coins: uint256) -> uint256:
    """
    @dev Returns how far the coins fall short of a stake in the native coin.
    """
    asset: uint256 = terms.word(terms.TOKEN)
    if asset & ADDRESS == 0:
        assert coins <= amount, "wrong amount"
        return unsafe_sub(amount, coins)
    assert coins == 0, "wrong amount"
    token: address = convert(asset & ADDRESS, address)

    # A deposit nested inside this one could pass for it.
    assert self.pull_guard == IDLE, "re-entered"
    self.pull_guard = PULLING
    if asset & IS_ITEM != 0:
        id: uint256 = terms.item()
        assert amount == 1, "wrong amount"
        assert staticcall IERC721(token).ownerOf(id) == owner, "not the owner"
        extcall IERC721(token).transferFrom(owner, self, id)
        assert staticcall IERC721(token).ownerOf(id) == self, "transfer failed"
    else:
        before: uint256 = staticcall IERC20(token).balanceOf(self)
        assert extcall IERC20(token).transferFrom(owner, self, amount, default_return_value=True), "transfer failed"
        assert staticcall IERC20(token).balanceOf(self) == before + amount, "token takes a fee"
    self.pull_guard = IDLE
    return 0


@internal
def pay(account_at: uint256, amount: uint256, premium: uint256):
    """
    @dev Pays some of the leg's asset and some coins to the account in a word of the terms.
    """
    to: address = convert(terms.word(account_at) & ADDRESS, address)
    coins: uint256 = premium
    if amount != 0:
        asset: uint256 = terms.word(terms.TOKEN)
        if asset & ADDRESS == 0:
            coins += amount
        else:
            self._pay_token(to, asset, amount)
    self.pay_coins(to, coins)


@internal
def pay_coins(to: address, amount: uint256):
    # A caller that starves this call has too little gas left to write the credit.
    if amount != 0:
        if not raw_call(to, b"", value=amount, gas=NATIVE_PAYOUT_GAS, revert_on_failure=False):
            self.owed[to][NATIVE] += amount
            log Credited(owner=to, token=NATIVE, amount=amount)


@internal
def _pay_token(to: address, asset: uint256, amount: uint256):
    token: address = convert(asset & ADDRESS, address)
    what: uint256 = amount
    message: Bytes[100] = abi_encode(to, amount, method_id=method_id("transfer(address,uint256)"))
    if asset & IS_ITEM != 0:
        what = terms.item()
        message = abi_encode(self, to, what, method_id=method_id("transferFrom(address,address,uint256)"))

    gas_before: uint256 = msg.gas
    ok: bool = False
    answer: Bytes[32] = b""
    ok, answer = raw_call(token, message, max_outsize=32, gas=TOKEN_PAYOUT_GAS, revert_on_failure=False)
    if ok and (len(answer) == 0 or convert(answer, uint256) != 0):
        return

    # Otherwise a caller could turn a good payout into a credit by starving it.
    assert gas_before >= TOKEN_PAYOUT_GAS + 10_000, "too little gas"
    if asset & IS_ITEM != 0:
        self.item_owed[token][what] = to
    else:
        self.owed[to][token] += amount
    log Credited(owner=to, token=token, amount=what)
