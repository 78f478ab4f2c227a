//! Sets of states, as reduced and shared decision diagrams over many-valued variables.
//!
//! The binary-diagram crates would need several bits for each variable and a primed copy of each to
//! express a move. Here a move changes one variable, and [`Store::image`] does that in one pass.

use rustc_hash::FxHashMap;

use super::budget::Meter;

/// A variable's place in the order, from the top.
pub(crate) type Var = usize;

/// A set of one variable's values.
pub(crate) type Mask = u128;

/// A set of states. Equal sets of one [`Store`] are equal numbers.
pub(crate) type States = u32;
pub(super) const NONE: States = 0;
pub(super) const ALL: States = 1;

/// The values in a mask, smallest first.
pub(super) fn values(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let value = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        value
    })
}

/// The search spends most of its time on table look-ups, and this is cheaper than a `Hasher` on so few words.
#[inline]
fn hash(first: u32, rest: &[u32]) -> usize {
    let mix =
        |sum: u64, &word: &u32| (sum.rotate_left(23) ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (rest.iter().fold(mix(0, &first), mix) >> 32) as usize
}

/// A change of one variable.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Move {
    pub(super) var: Var,
    /// The values that it may have before: some of the first two.
    pub(super) from: Mask,
    /// The states that the change may lead to.
    pub(super) into: States,
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    And = 1,
    Or,
    Minus,
}

#[derive(Clone, Copy)]
struct Node {
    var: u32,
    first_child: u32,
}

/// Holds diagrams. Once its meter has run out, every result is meaningless and comes at once.
pub(crate) struct Store<'a> {
    pub(super) meter: &'a Meter<'a>,
    arities: Vec<usize>,
    nodes: Vec<Node>,
    children: Vec<States>,
    /// Every node beside its hash, by open addressing. The hash spares a look at most nodes that are passed.
    unique: Vec<(u32, States)>,
    /// Recent results: an operation, its two operands, and the answer.
    recent: Vec<[u32; 4]>,
    /// The children of the nodes under construction.
    stack: Vec<States>,
}

impl<'a> Store<'a> {
    pub(super) fn new(arities: Vec<usize>, meter: &'a Meter<'a>) -> Self {
        let end = Node { var: arities.len() as u32, first_child: 0 };
        let (unique, recent) = (vec![(0, NONE); 1 << 10], vec![[0; 4]; 1 << 9]);
        Self { meter, arities, nodes: vec![end; 2], children: Vec::new(), unique, recent, stack: Vec::new() }
    }

    pub(super) fn variables(&self) -> usize {
        self.arities.len()
    }

    pub(super) fn arity(&self, var: Var) -> usize {
        self.arities[var]
    }

    /// The first variable on which membership depends.
    pub(super) fn top(&self, set: States) -> Var {
        self.nodes[set as usize].var as usize
    }

    /// The set with one variable fixed, which must be no lower than its top.
    pub(super) fn child(&self, set: States, var: Var, value: usize) -> States {
        let node = self.nodes[set as usize];
        if node.var as usize == var { self.children[node.first_child as usize + value] } else { set }
    }

    fn children_of(&self, set: States) -> &[States] {
        let node = self.nodes[set as usize];
        &self.children[node.first_child as usize..][..self.arities[node.var as usize]]
    }

    /// The set that is `child(value)` where the variable has that value.
    pub(super) fn branch(&mut self, var: Var, mut child: impl FnMut(&mut Self, usize) -> States) -> States {
        let base = self.stack.len();
        for value in 0..self.arities[var] {
            let next = child(self, value);
            self.stack.push(next);
        }
        let set = self.intern(var, base);
        self.stack.truncate(base);
        set
    }

    /// Where a node is in the table, or else the free place where it belongs.
    fn place(&self, hash: u32, is_same: impl Fn(States) -> bool) -> usize {
        let mut place = hash as usize;
        loop {
            place &= self.unique.len() - 1;
            let (known_hash, known) = self.unique[place];
            if known == NONE || (known_hash == hash && is_same(known)) {
                return place;
            }
            place += 1;
        }
    }

    fn intern(&mut self, var: Var, base: usize) -> States {
        let children = &self.stack[base..];
        if children.iter().all(|&child| child == children[0]) {
            return children[0];
        }
        let hash = hash(var as u32, children) as u32;
        let place = self.place(hash, |known| self.top(known) == var && self.children_of(known) == children);
        if self.unique[place].1 != NONE {
            return self.unique[place].1;
        }
        // A node takes its own 8 bytes, 4 for each child, and up to 64 in the two tables.
        if !self.meter.spend(72 + 4 * children.len()) {
            return NONE;
        }
        let set = self.nodes.len() as States;
        self.nodes.push(Node { var: var as u32, first_child: self.children.len() as u32 });
        self.children.extend_from_slice(children);
        self.unique[place] = (hash, set);
        if self.nodes.len() * 2 > self.unique.len() {
            self.enlarge();
        }
        set
    }

    fn enlarge(&mut self) {
        let size = self.unique.len() * 2;
        for entry in std::mem::replace(&mut self.unique, vec![(0, NONE); size]) {
            if entry.1 != NONE {
                let place = self.place(entry.0, |_| false);
                self.unique[place] = entry;
            }
        }
        // A result's place in the doubled table is its old one in one half or the other.
        self.recent.extend_from_within(..);
    }

    fn remembered(&mut self, key: [u32; 3], work: impl FnOnce(&mut Self) -> States) -> States {
        let hash = hash(key[0], &key[1..]);
        let [operation, left, right, known] = self.recent[hash & (self.recent.len() - 1)];
        if [operation, left, right] == key {
            return known;
        }
        let result = if self.meter.spend(0) { work(self) } else { NONE };
        let place = hash & (self.recent.len() - 1);
        self.recent[place] = [key[0], key[1], key[2], result];
        result
    }

    #[inline]
    fn combine(&mut self, operation: Operation, left: States, right: States) -> States {
        let (low, high) = (left.min(right), left.max(right));
        match operation {
            Operation::And if low == NONE || low == high => low,
            Operation::And if low == ALL => high,
            Operation::Or if low == NONE || low == high => high,
            Operation::Or if low == ALL => ALL,
            Operation::Minus if left == NONE || right == ALL || left == right => NONE,
            Operation::Minus if right == NONE => left,
            Operation::Minus => self.descend(operation, left, right),
            _ => self.descend(operation, low, high),
        }
    }

    fn descend(&mut self, operation: Operation, left: States, right: States) -> States {
        self.remembered([operation as u32, left, right], |store| {
            let var = store.top(left).min(store.top(right));
            store.branch(var, |store, value| {
                store.combine(operation, store.child(left, var, value), store.child(right, var, value))
            })
        })
    }

    pub(super) fn and(&mut self, left: States, right: States) -> States {
        self.combine(Operation::And, left, right)
    }

    pub(super) fn or(&mut self, left: States, right: States) -> States {
        self.combine(Operation::Or, left, right)
    }

    pub(super) fn minus(&mut self, left: States, right: States) -> States {
        self.combine(Operation::Minus, left, right)
    }

    /// Adds states to a set.
    pub(super) fn add(&mut self, set: &mut States, more: States) {
        *set = self.or(*set, more);
    }

    /// The states in which each of these variables, listed from the top, has a value in its mask.
    pub(super) fn cube(&mut self, masks: impl DoubleEndedIterator<Item = (Var, Mask)>) -> States {
        masks.rev().fold(ALL, |below, (var, mask)| {
            self.branch(var, |_, value| if mask >> value & 1 == 1 { below } else { NONE })
        })
    }

    /// The states in which one variable has a value in the mask.
    pub(super) fn having(&mut self, var: Var, mask: Mask) -> States {
        self.cube([(var, mask)].into_iter())
    }

    /// The states that a move leads to from a set.
    pub(super) fn image(&mut self, set: States, step: Move) -> States {
        self.follow(set, step, false)
    }

    /// A set together with its [`Store::image`]. Above the move's variable, no node is made for the image alone.
    pub(super) fn grow(&mut self, set: States, step: Move) -> States {
        self.follow(set, step, true)
    }

    #[inline]
    fn follow(&mut self, set: States, step: Move, keeps: bool) -> States {
        if set == NONE || step.into == NONE {
            return if keeps { set } else { NONE };
        }
        self.descend_move(set, step, keeps)
    }

    fn descend_move(&mut self, set: States, step: Move, keeps: bool) -> States {
        let operation = 8 * (step.var as u32 + 1) + 4 * u32::from(keeps) + step.from as u32;
        self.remembered([operation, set, step.into], |store| {
            let var = store.top(set).min(store.top(step.into)).min(step.var);
            if var < step.var {
                return store.branch(var, |store, value| {
                    let into = store.child(step.into, var, value);
                    store.follow(store.child(set, var, value), Move { into, ..step }, keeps)
                });
            }
            let before =
                values(step.from).fold(NONE, |sum, value| store.or(sum, store.child(set, var, value)));
            store.branch(var, |store, value| {
                let after = store.and(before, store.child(step.into, var, value));
                store.or(after, if keeps { store.child(set, var, value) } else { NONE })
            })
        })
    }

    /// The first and the last state of a set that is not empty.
    pub(super) fn ends(&self, set: States) -> [Vec<usize>; 2] {
        [false, true].map(|is_last| {
            let mut rest = set;
            let pick = |var: Var| {
                let mut open = (0..self.arity(var)).filter(|&value| self.child(rest, var, value) != NONE);
                let value = if is_last { open.next_back() } else { open.next() }.unwrap_or(0);
                rest = self.child(rest, var, value);
                value
            };
            (0..self.variables()).map(pick).collect()
        })
    }

    /// Whether two sets share a state. Unlike [`Store::and`], it makes no node and stops at the first.
    pub(super) fn overlaps(&mut self, left: States, right: States) -> bool {
        if left.min(right) <= ALL || left == right {
            return left.min(right) != NONE;
        }
        let answer = self.remembered([0, left, right], |store| {
            let var = store.top(left).min(store.top(right));
            let mut values = 0..store.arity(var);
            values
                .any(|value| store.overlaps(store.child(left, var, value), store.child(right, var, value)))
                .into()
        });
        answer == ALL
    }

    /// Whether a set holds this state.
    pub(super) fn contains(&self, mut set: States, state: &[usize]) -> bool {
        while set > ALL {
            set = self.children_of(set)[state[self.top(set)]];
        }
        set == ALL
    }

    /// The number of states in a set, up to the largest that fits.
    pub(super) fn count(&self, set: States) -> u128 {
        self.count_from(0, set, &mut FxHashMap::default())
    }

    fn count_from(&self, var: Var, set: States, known: &mut FxHashMap<States, u128>) -> u128 {
        let top = self.top(set);
        let below = match known.get(&set) {
            _ if set == NONE => return 0,
            _ if set == ALL => 1,
            Some(&count) => count,
            None => {
                let counts =
                    self.children_of(set).iter().map(|&child| self.count_from(top + 1, child, known));
                let count = counts.fold(0, u128::saturating_add);
                known.insert(set, count);
                count
            }
        };
        self.arities[var..top].iter().fold(below, |count, &arity| count.saturating_mul(arity as u128))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Budget, search::Purse};

    const ARITIES: [usize; 3] = [3, 4, 3];
    type Listed = BTreeSet<[usize; 3]>;

    fn every_state() -> impl Iterator<Item = [usize; 3]> {
        (0..36).map(|index| [index / 12, index / 3 % 4, index % 3])
    }

    fn build(store: &mut Store<'_>, listed: &Listed) -> States {
        listed.iter().fold(NONE, |set, state| {
            let one = store.cube(state.iter().map(|value| 1 << value).enumerate());
            store.or(set, one)
        })
    }

    #[test]
    fn every_operation_agrees_with_listed_sets() {
        let (purse, mut rng) = (Purse::new(Budget::default()), fastrand::Rng::with_seed(1));
        let meter = Meter::new(&purse);
        let store = &mut Store::new(ARITIES.into(), &meter);
        for round in 0..300 {
            let [left, right]: [Listed; 2] = [rng.u8(..), rng.u8(..)]
                .map(|density| every_state().filter(|_| rng.u8(..) < density).collect());
            let (a, b) = (build(store, &left), build(store, &right));
            assert_eq!(store.count(a), left.len() as u128);
            assert_eq!(store.and(a, b), build(store, &(&left & &right)));
            assert_eq!(store.minus(a, b), build(store, &(&left - &right)));
            assert_eq!(store.overlaps(a, b), !left.is_disjoint(&right));
            assert!(every_state().all(|state| store.contains(a, &state) == left.contains(&state)));
            let step = Move { var: round % 3, from: rng.u128(1..4), into: b };
            let comes_from_left = |after: &&[usize; 3]| {
                let mut before = **after;
                values(step.from).any(|value| {
                    before[step.var] = value;
                    left.contains(&before)
                })
            };
            let image: Listed = right.iter().filter(comes_from_left).copied().collect();
            assert_eq!(store.image(a, step), build(store, &image));
            assert_eq!(store.grow(a, step), build(store, &(&left | &image)));
            if let Some((first, last)) = left.first().zip(left.last()) {
                assert_eq!(store.ends(a), [first.to_vec(), last.to_vec()]);
            }
        }
    }
}
