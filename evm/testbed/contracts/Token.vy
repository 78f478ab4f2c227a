# pragma version 0.4.3
"""
@title A well-behaved ERC-20 token, which its deployer mints
"""

from snekmate.auth import ownable
from snekmate.tokens import erc20

initializes: ownable
initializes: erc20[ownable := ownable]
exports: erc20.__interface__


@deploy
def __init__(symbol: String[5], decimals: uint8):
    ownable.__init__()
    erc20.__init__(symbol, symbol, decimals, symbol, "1")
