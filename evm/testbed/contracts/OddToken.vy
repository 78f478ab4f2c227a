# pragma version 0.4.3
"""
@title A token with the quirks of deployed ones, each behind a switch
"""

flag Quirk:
    RETURNS_NOTHING
    TAKES_FEE
    RETURNS_FALSE
    REVERTS
    BURNS_GAS
    # Like Tether, refuses to change one non-zero allowance into another.
    APPROVES_FROM_ZERO
    # Like an ERC-777 token, calls the payer before it moves anything.
    CALLS_PAYER


balanceOf: public(HashMap[address, uint256])
allowance: public(HashMap[address, HashMap[address, uint256]])
decimals: public(constant(uint8)) = 6
quirks: Quirk


@external
def set_quirks(quirks: Quirk):
    self.quirks = quirks


@external
def mint(owner: address, amount: uint256):
    self.balanceOf[owner] += amount


@external
@raw_return
def approve(spender: address, amount: uint256) -> Bytes[32]:
    if Quirk.APPROVES_FROM_ZERO in self.quirks:
        assert amount == 0 or self.allowance[msg.sender][spender] == 0
    self.allowance[msg.sender][spender] = amount
    return self._success()


@external
@raw_return
def transfer(to: address, amount: uint256) -> Bytes[32]:
    return self._move(msg.sender, to, amount)


@external
@raw_return
def transferFrom(owner: address, to: address, amount: uint256) -> Bytes[32]:
    self.allowance[owner][msg.sender] -= amount
    if Quirk.CALLS_PAYER in self.quirks:
        raw_call(owner, b"")
    return self._move(owner, to, amount)


@internal
def _move(owner: address, to: address, amount: uint256) -> Bytes[32]:
    assert Quirk.REVERTS not in self.quirks
    assert Quirk.BURNS_GAS not in self.quirks, UNREACHABLE
    if Quirk.RETURNS_FALSE in self.quirks:
        return abi_encode(False)
    fee: uint256 = amount // 100 if Quirk.TAKES_FEE in self.quirks else 0
    self.balanceOf[owner] -= amount
    self.balanceOf[to] += amount - fee
    return self._success()


@internal
@view
def _success() -> Bytes[32]:
    if Quirk.RETURNS_NOTHING in self.quirks:
        return b""
    return abi_encode(True)
