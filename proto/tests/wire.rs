//! Terms and calls survive the wire, and damaged ones are refused without a panic.

use earnest_core::{Agreement, ChainBinding, Terms};
use earnest_dealfile::{DealFile, EXAMPLES, Options, Source};
use earnest_proto::{ContractAddress, deal::v1::Call, decode_call, open_terms, seal_terms};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};
use prost::Message;

#[cfg(test)]
fn example(which: usize) -> Agreement {
    let rules =
        DealFile::parse(&Source::example(EXAMPLES[which].0).unwrap(), &Options::default()).unwrap().rules;
    let numbered = |count: usize| (0..count).map(|number| [number as u8; 32]).collect::<Vec<_>>();
    let binding = |id: [u8; 32]| ChainBinding { id: id.into(), accounts: Vec::new() };
    let terms = Terms {
        keys: numbered(rules.deal().parties.len()),
        chains: numbered(rules.deal().chains.len()).into_iter().map(binding).collect(),
        hashlocks: numbered(rules.key_owners().len()),
        start_ms: 1_000_000,
        nonce: [7; 32],
        rules,
    };
    seal_terms(terms).unwrap()
}

#[test]
fn every_example_comes_back_as_it_went() {
    for agreement in (0..EXAMPLES.len()).map(example) {
        let opened = open_terms(agreement.encoded()).unwrap();
        assert_eq!((opened.id(), opened.rules.deal()), (agreement.id(), agreement.rules.deal()));
    }
}

#[test]
fn every_action_of_every_example_comes_back_as_it_went() {
    for agreement in (0..EXAMPLES.len()).map(example) {
        for action in (0..agreement.rules.sites().len()).flat_map(|id| agreement.rules.actions(id)) {
            let call = earnest_core::Call { action, ..earnest_core::Call::settle() };
            let encoded = earnest_proto::encode_call(&call, &earnest_core::Proof::default());
            assert_eq!(earnest_proto::decode_call(&encoded).unwrap().0, call);
        }
    }
}

#[test]
fn a_field_that_this_version_cannot_show_is_refused() {
    let with_unknown_field = [example(0).encoded(), &[0x78, 1]].concat();
    assert!(open_terms(&with_unknown_field).unwrap_err().to_string().contains("not canonical"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(11), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_terms_are_refused_or_are_another_sound_deal(
        which in 0..EXAMPLES.len(),
        edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), 0..5u8, 48..58u8]), 1..4),
    ) {
        let mut bytes = example(which).encoded().to_vec();
        edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        if let Ok(opened) = open_terms(&bytes) {
            prop_assert_eq!(opened.encoded(), bytes);
            prop_assert_eq!(opened.rules.plan().parties.len(), opened.keys.len());
        }
    }

    #[test]
    fn any_call_is_refused_or_fits_its_contract(
        which in 0..EXAMPLES.len(),
        (action, index, key, contract) in (0..16i32, 0..7u32, 0..5u32, 0..5usize),
        signers in prop::collection::vec(prop_oneof![0..4u32, any::<u32>()], 0..4),
    ) {
        let signatures = signers.iter().map(|&party| earnest_proto::deal::v1::Signature { party, signature: vec![1; 64] });
        let message = Call { action, index, key, signatures: signatures.collect(), ..Call::default() };
        if let Ok((call, proof)) = decode_call(&message) {
            let agreement = example(which);
            let passes = agreement.verify(contract, &call, &proof).is_ok();
            prop_assert!(!passes || call.signers.is_empty(), "junk signatures never pass");
        }
    }

    #[test]
    fn junk_is_no_terms_call_or_address(bytes in prop::collection::vec(any::<u8>(), 0..120)) {
        prop_assert!(open_terms(&bytes).is_err());
        let call = Call::decode(&bytes[..]).ok().and_then(|call| decode_call(&call).ok());
        prop_assert!(call.is_none_or(|(call, proof)| call.signers.len() == proof.signatures.len()));
        prop_assert_eq!(ContractAddress::from_bytes(&bytes).is_some(), bytes.len() == 44);
    }
}
