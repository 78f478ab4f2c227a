//! The policy against single offers. The plays are those with which the statements are tested.

#[path = "../../../../../crates/dealfile/tests/statement/deals.rs"]
mod deals;
mod desk;
mod invariant;
mod junk;
mod largest;
mod rules;
#[path = "../../../../../crates/dealfile/tests/statement/table.rs"]
mod table;
#[path = "../../../../../crates/dealfile/tests/statement/trial.rs"]
#[allow(dead_code, reason = "only its coalitions are needed here")]
mod trial;
