//! The parties, contracts and deadlines that are the same in every auction.

use crate::{Action, ContractId, Party, Step};

pub(crate) const SELLER: Party = 0;
pub(crate) const LOT: ContractId = 0;
pub(crate) const PAYMENT: ContractId = 1;
pub(crate) const ESCROW_LOT: Action = Action::Transfer { transfer: 0 };
pub(crate) const ESCROW_DEADLINE: Step = 1;
pub(crate) const BID_DEADLINE: Step = 2;
