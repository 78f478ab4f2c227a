//! The code that a client has a node run, to learn whether a token takes a fee.

use alloy_primitives::{Bytes, U256};
use earnest_evm::contract::{TransferProbe, probe_code};
use earnest_evm_testbed::fixtures::{self, Quirk, Token, set_quirks};

use crate::machine::{CAROL, Machine};

#[test]
fn it_tells_what_the_contract_would_get_of_what_its_account_holds() {
    for (quirks, got) in [(&[][..], 700), (&[Quirk::ReturnsNothing], 700), (&[Quirk::TakesFee], 693)] {
        let (mut machine, code) = (Machine::new(), probe_code());
        // This returns the code that follows it.
        let [high, low] = u16::try_from(code.len()).unwrap().to_be_bytes();
        let creation =
            [&[0x61, high, low, 0x80, 0x60, 0x0c, 0x60, 0, 0x39, 0x60, 0, 0xf3][..], &code].concat();
        let (holder, token) =
            (machine.create(Bytes::from(creation)), machine.issue(fixtures::odd_token().unwrap()));
        machine.call(CAROL, token, &Token::mintCall { owner: holder, amount: U256::from(700) }).unwrap();
        machine.call(CAROL, token, &set_quirks(quirks)).unwrap();
        let moved = machine
            .view(holder, &TransferProbe::receivedCall { token, to: machine.swap, most: U256::from(900) });
        assert_eq!([moved.sent, moved.got], [700, got].map(U256::from));
    }
}
