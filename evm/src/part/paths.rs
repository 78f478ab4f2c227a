//! The redemption premiums that a contract may take, and the Merkle tree that spares it the digraph.

use alloy_primitives::{B256, U256, keccak256};
use earnest_core::{Kind, Rules, Scheme, Signers};

use crate::Error;

/// With 8 transfers in a contract, that makes a tree no deeper than the 16 levels that it takes.
const MAX_PATHS: usize = 8192;

/// For each key, the signers that a redemption premium can have: every simple path back from its leader,
/// or under `tree`, nobody.
pub(crate) fn premium_paths(rules: &Rules) -> Result<Vec<(usize, Signers)>, Error> {
    let deal = rules.deal();
    let leaders = rules.key_owners().iter().enumerate();
    match &deal.kind {
        Kind::Digraph(digraph) if deal.hedged && digraph.scheme == Scheme::Paths => {}
        Kind::Digraph(_) if deal.hedged => {
            return Ok(leaders.map(|(key, _)| (key, Signers::none())).collect());
        }
        _ => return Ok(Vec::new()),
    }
    let mut senders = vec![earnest_core::Set::default(); deal.parties.len()];
    for transfer in deal.transfers() {
        senders[transfer.to] = senders[transfer.to].with(transfer.from);
    }
    let mut paths: Vec<_> = leaders.map(|(key, &leader)| (key, Signers::only(leader))).collect();
    let mut next = 0;
    while let Some((key, path)) = paths.get(next).cloned() {
        let onward = path.iter().next_back().into_iter().flat_map(|last| senders[last].iter());
        paths.extend(
            onward.filter(|&sender| !path.set().contains(sender)).map(|sender| (key, path.then(sender))),
        );
        if paths.len() > MAX_PATHS {
            return Err(Error::BadConfig(
                "the deal has more than 8,192 paths, too many for an EVM chain; use the scheme `tree`",
            ));
        }
        next += 1;
    }
    Ok(paths)
}

/// A tree over calls. A branch hashes its two children in order of size, so a path needs no directions.
#[derive(Clone, Debug)]
pub(crate) struct Tree {
    /// The sorted leaves, and then each level above them.
    levels: Vec<Vec<B256>>,
}

fn leaf(call: U256) -> B256 {
    keccak256(B256::from(call))
}

impl Tree {
    pub(crate) fn over(calls: impl Iterator<Item = U256>) -> Self {
        let mut level: Vec<B256> = calls.map(leaf).collect();
        level.sort_unstable();
        let mut levels = Vec::new();
        while level.len() > 1 {
            let join = |children: &[B256]| match *children {
                [left, right] => keccak256([left.min(right), left.max(right)].concat()),
                _ => children[0],
            };
            let above = level.chunks(2).map(join).collect();
            levels.push(std::mem::replace(&mut level, above));
        }
        levels.push(level);
        Self { levels }
    }

    /// Zero if there is no leaf.
    pub(crate) fn root(&self) -> B256 {
        self.levels.last().and_then(|top| top.first()).copied().unwrap_or_default()
    }

    /// The path from a call to the root. A call that is no leaf has none.
    pub(crate) fn path(&self, call: U256) -> Vec<B256> {
        let Some(place) = self.levels.first().and_then(|leaves| leaves.binary_search(&leaf(call)).ok())
        else {
            return Vec::new();
        };
        self.levels
            .iter()
            .enumerate()
            .filter_map(|(height, level)| level.get((place >> height) ^ 1).copied())
            .collect()
    }
}
