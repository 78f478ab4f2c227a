# pragma version 0.4.3
# pragma evm-version london
# pragma optimize codesize
"""
@title Tells whether a token takes a fee on transfer
@license MIT OR Apache-2.0
@notice It is never deployed. A client has a node run it in an `eth_call`, in
        place of the code of an account that holds the token.
"""

from ethereum.ercs import IERC20


@external
def received(token: IERC20, to: address, most: uint256) -> (uint256, uint256):
    """
    @return What was sent to `to`, and what it got.
    """
    sent: uint256 = min(most, staticcall token.balanceOf(self))
    before: uint256 = staticcall token.balanceOf(to)
    assert extcall token.transfer(to, sent, default_return_value=True)
    return sent, staticcall token.balanceOf(to) - before
