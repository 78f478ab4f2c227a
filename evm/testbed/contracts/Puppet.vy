# pragma version 0.4.3
"""
@title A party that is a contract, and can misbehave when it is paid or called
"""

ACCEPT: constant(uint8) = 0
REVERT: constant(uint8) = 1
BURN_GAS: constant(uint8) = 2
RE_ENTER: constant(uint8) = 3


# Logged rather than stored, to fit in the gas that a payout allows.
event ReEntered:
    accepted: bool


manner: uint8
target: address
payload: Bytes[1024]


@external
@payable
def forward(target: address, payload: Bytes[1024]):
    raw_call(target, payload, value=msg.value)


@external
def behave(manner: uint8, target: address, payload: Bytes[1024]):
    self.manner = manner
    self.target = target
    self.payload = payload


@external
@payable
def __default__():
    assert self.manner != REVERT
    assert self.manner != BURN_GAS, UNREACHABLE
    if self.manner == RE_ENTER:
        self.manner = ACCEPT
        log ReEntered(accepted=raw_call(self.target, self.payload, revert_on_failure=False))
