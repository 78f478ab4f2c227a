# pragma version 0.4.3
"""
@title A well-behaved ERC-721 token, which its deployer mints and can pause
"""

from snekmate.auth import ownable
from snekmate.tokens import erc721

initializes: ownable
initializes: erc721[ownable := ownable]
exports: (erc721.ownerOf, erc721.balanceOf, erc721.approve, erc721.getApproved, erc721.safeTransferFrom)

is_paused: bool


@deploy
def __init__():
    ownable.__init__()
    erc721.__init__("Ticket", "TIX", "", "Ticket", "1")


@external
def mint(owner: address, id: uint256):
    ownable._check_owner()
    erc721._mint(owner, id)


@external
def pause(is_paused: bool):
    ownable._check_owner()
    self.is_paused = is_paused


@external
def transferFrom(owner: address, to: address, id: uint256):
    assert not self.is_paused and erc721._is_approved_or_owner(msg.sender, id)
    erc721._transfer(owner, to, id)
