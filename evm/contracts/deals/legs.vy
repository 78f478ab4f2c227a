# pragma version 0.4.3
"""
@title What is stored of each leg
"""

# The lowest 16 bits of a status count the leg's events, so a client can tell
# whether it has seen them all. The next says whether the leg holds a stake.
HOLDS: constant(uint256) = 1 << 16
# Where the set of revealed keys begins. The bits above it are each protocol's own.
KEYS: constant(uint256) = 32

status: public(HashMap[bytes32, uint256])
# What does not fit in the status.
cells: HashMap[bytes32, HashMap[uint256, uint256]]
