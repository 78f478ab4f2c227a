//! The contract takes exactly the signatures that a bundled chain takes, which are those of `Agreement::verify`.

use alloy_primitives::{Address, B256, U256, keccak256, uint};
use earnest_core::{Action, Agreement, Call, Proof, Terms};
use earnest_evm::{Message, Part};
use earnest_evm_testbed::parts::{self, Backing};

use super::table::{House, Table, example};
use crate::machine::CAROL;

const ORDER: U256 = uint!(0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141_U256);
const KEY: Action = Action::Reveal { key: 0 };

fn ring() -> Table {
    Table::new(House::new(), example("ring"), |_| Backing::Coin)
}

/// Whether a proof is taken, on which both must agree.
fn is_taken(table: &Table, call: &Call, proof: &Proof) -> bool {
    let on_evm = table.clone().send(0, 0, call, proof).is_ok();
    assert_eq!(on_evm, table.agreement.verify(0, call, proof).is_ok(), "{:?}", proof.signatures);
    on_evm
}

fn signature(r: U256, parity_and_s: U256) -> [u8; 64] {
    [r, parity_and_s].map(|word| word.to_be_bytes::<32>()).concat().try_into().unwrap()
}

fn rebind(table: &mut Table, terms: Terms) {
    table.agreement = Agreement::new(terms, table.agreement.encoded().to_vec()).unwrap();
    table.parts[0] = Part::of(&table.agreement, 0).unwrap();
}

#[test]
fn no_bit_of_a_signature_can_change() {
    let table = ring();
    let (call, proof) = parts::call(&table.agreement, 0, KEY, &[0, 2]).unwrap();
    assert!(is_taken(&table, &call, &proof));
    for (place, byte, bit) in
        (0..2).flat_map(|place| (0..64).flat_map(move |byte| [1, 0x80].map(|bit| (place, byte, bit))))
    {
        let mut changed = proof.clone();
        changed.signatures[place][byte] ^= bit;
        assert!(!is_taken(&table, &call, &changed));
    }
}

#[test]
fn twins_and_numbers_out_of_range_are_refused() {
    let table = ring();
    let (call, proof) = parts::call(&table.agreement, 0, KEY, &[0]).unwrap();
    let [r, parity_and_s] = [0, 32].map(|at| U256::from_be_slice(&proof.signatures[0][at..at + 32]));
    let (parity, top): (U256, U256) = (parity_and_s >> 255 << 255, U256::ONE << 255);
    let s = parity_and_s ^ parity;
    for r in [r, U256::ZERO, ORDER, r.wrapping_add(ORDER), U256::MAX] {
        for s in [s, ORDER - s, U256::ZERO, ORDER, s.wrapping_add(ORDER), top - U256::ONE] {
            for flip in [U256::ZERO, top] {
                let changed = Proof { signatures: vec![signature(r, s ^ parity ^ flip)], ..proof.clone() };
                assert_eq!(is_taken(&table, &call, &changed), changed == proof);
            }
        }
    }
}

/// Only an s just above half the order has a high twin that fits the encoding, and nobody can sign to get one.
/// So the signature is chosen first, and the terms name the key that it recovers to.
#[test]
fn the_highest_s_is_half_the_order() {
    let mut table = ring();
    let (call, mut proof) = parts::call(&table.agreement, 0, KEY, &[0]).unwrap();
    let r = U256::from_be_slice(&proof.signatures[0][..32]);
    let purpose = B256::right_padding_from(b"earnest/v1/hashkey");
    let digest =
        keccak256([purpose, table.agreement.id().0.into(), B256::ZERO, B256::ZERO, B256::ZERO].concat());
    let half: U256 = ORDER >> 1;
    for (s, is_low) in [(half, true), (half + U256::ONE, false)] {
        let data = [digest, U256::from(27).into(), r.into(), s.into()].concat().into();
        let recovery = Message { to: Some(Address::with_last_byte(1)), value: U256::ZERO, data };
        let signer = table.house.machine.send(CAROL, recovery).unwrap().output[12..].to_vec();
        let mut terms: Terms = (*table.agreement).clone();
        terms.chains[3].accounts[0] = signer;
        rebind(&mut table, terms);
        proof.signatures = vec![signature(r, s)];
        assert_eq!(is_taken(&table, &call, &proof), is_low);
    }
}

#[test]
fn a_signature_serves_one_scheme_deal_and_purpose() {
    let table = ring();
    let (call, proof) = parts::call(&table.agreement, 0, KEY, &[0]).unwrap();
    let mut plain: Terms = (*table.agreement).clone();
    plain.chains.truncate(3);
    let in_ed25519 = Agreement::new(plain, table.agreement.encoded().to_vec()).unwrap();
    let other_deal = Agreement::new((*table.agreement).clone(), b"another".to_vec()).unwrap();
    let path = Action::RedemptionPremium { transfer: 2, key: 0 };
    for (terms, action) in [
        (&in_ed25519, KEY),
        (&other_deal, KEY),
        (&table.agreement, path),
        (&table.agreement, Action::Vote { voter: 0 }),
    ] {
        let mut other = Proof { signatures: Vec::new(), ..proof.clone() };
        terms.countersign(&parts::identity(0), action, &mut other);
        assert!(!is_taken(&table, &call, &other), "{action:?}");
    }
}
