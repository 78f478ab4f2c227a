//! One deal, with all its chains' contracts on one machine.

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Agreement, Amount, Call, ContractId, Deal, Funds, Kind, Party, Proof};
use earnest_dealfile::Options;
use earnest_evm::contract::{self, Erc20, Erc721, HedgedSwap};
use earnest_evm::{Message, Part, Step};
use earnest_evm_testbed::fixtures::{self, Token};
use earnest_evm_testbed::parts::{self, Backing};

use crate::machine::{Accepted, CAROL, FUNDS, Machine, NATIVE, START_S};

pub(super) const TICKET: u64 = 7;

/// A party's account. The one after the last party's is a stranger's.
pub(super) fn account(party: Party) -> Address {
    Address::repeat_byte(0x40 + party as u8)
}

/// A machine with the deals contract, an ERC-20 token of which everyone has plenty, and an ERC-721 contract.
#[derive(Clone)]
pub(super) struct House {
    pub(super) machine: Machine,
    pub(super) deals: Address,
    pub(super) token: Address,
    pub(super) tickets: Address,
}

impl House {
    pub(super) fn new() -> Self {
        Self::with_token(fixtures::token("APR", 18).unwrap())
    }

    pub(super) fn with_token(code: alloy_primitives::Bytes) -> Self {
        let mut machine = Machine::new();
        let deals = machine.create(contract::deals_creation_code());
        let (token, tickets) = (machine.create(code), machine.create(fixtures::ticket().unwrap()));
        for owner in (0..=16).map(account) {
            machine.fund(owner);
            machine.call(CAROL, token, &Token::mintCall { owner, amount: U256::from(FUNDS) }).unwrap();
        }
        Self { machine, deals, token, tickets }
    }

    pub(super) fn owed(&mut self, owner: Address, token: Address) -> u128 {
        self.machine.view(self.deals, &HedgedSwap::owedCall { owner, token }).to()
    }

    pub(super) fn ticket_holder(&mut self) -> Address {
        self.machine.view(self.tickets, &Erc721::ownerOfCall { id: U256::from(TICKET) })
    }
}

pub(super) fn example(name: &str) -> Deal {
    let mut deal = parts::example(name, &Options::default()).unwrap().rules.deal().clone();
    deal.delta_ms = 3_600_000;
    deal
}

/// The same deal with just one of its first asset, which is its first party's or its lot.
pub(super) fn with_one_ticket(mut deal: Deal) -> Deal {
    match &mut deal.kind {
        Kind::Digraph(digraph) => {
            digraph
                .transfers
                .iter_mut()
                .filter(|own| own.asset == 0)
                .for_each(|own| own.amount = Amount::from(1));
        }
        Kind::Auction(auction) => auction.lot_amount = Amount::from(1),
        other => panic!("{other:?}"),
    }
    deal
}

#[derive(Clone)]
pub(super) struct Table {
    pub(super) house: House,
    pub(super) agreement: Agreement,
    pub(super) parts: Vec<Part>,
    /// For each contract.
    pub(super) backings: Vec<Backing>,
}

impl Table {
    pub(super) fn new(house: House, deal: Deal, backing: impl Fn(usize) -> Backing) -> Self {
        Self::starting(house, deal, backing, START_S * 1000)
    }

    pub(super) fn starting(
        mut house: House,
        deal: Deal,
        backing: impl Fn(usize) -> Backing,
        start_ms: u64,
    ) -> Self {
        let accounts: Vec<_> = (0..deal.parties.len()).map(account).collect();
        let agreement =
            parts::agree(parts::back(deal, &backing), b"first", house.deals, &accounts, start_ms).unwrap();
        let sites = agreement.rules.sites();
        let backings: Vec<_> = sites.iter().map(|site| backing(site.asset)).collect();
        for leg in agreement.rules.legs().iter().filter(|leg| !leg.is_trade) {
            if let Backing::Ticket(tickets, id) = backings[leg.contract] {
                let mint = Token::mintCall { owner: account(leg.from), amount: U256::from(id) };
                house.machine.call(CAROL, tickets, &mint).unwrap();
            }
        }
        let parts = (0..sites.len()).map(|contract| Part::of(&agreement, contract).unwrap()).collect();
        Self { house, agreement, parts, backings }
    }

    /// The token in which a contract holds this action's stake, or zero for the coin.
    pub(super) fn currency(&self, contract: ContractId, action: Action) -> Address {
        match self.backings[contract] {
            Backing::Token(token) | Backing::Ticket(token, _) if action.funds() == Some(Funds::Asset) => {
                token
            }
            _ => NATIVE,
        }
    }

    /// Approves what a call will pull, and returns the gas for that.
    pub(super) fn approve(&mut self, sender: Party, contract: ContractId, call: &Call) -> u64 {
        let token = self.currency(contract, call.action);
        let amount = match self.backings[contract] {
            _ if token == NATIVE || call.amount == Amount::ZERO => return 0,
            Backing::Ticket(_, id) => U256::from(id),
            _ => U256::from(call.amount.units()),
        };
        let approval = Erc20::approveCall { spender: self.house.deals, amount };
        self.house.machine.call(account(sender), token, &approval).map_or(0, |accepted| accepted.gas)
    }

    pub(super) fn message(&self, calls: &[(ContractId, &Call, &Proof)]) -> Result<Message, String> {
        let steps = calls.iter().map(|(contract, call, proof)| self.parts[*contract].step(call, proof));
        let steps = steps.collect::<Result<Vec<_>, _>>().map_err(|rejection| rejection.to_string())?;
        Ok(Step::message(self.house.deals, &Vec::from_iter(&steps)))
    }

    pub(super) fn netted(&self, contract: ContractId, call: &Call) -> Option<Message> {
        self.parts[contract].step(call, &Proof::default()).ok()?.netted(self.house.deals)
    }

    pub(super) fn send(
        &mut self,
        sender: Party,
        contract: ContractId,
        call: &Call,
        proof: &Proof,
    ) -> Result<Accepted, String> {
        self.approve(sender, contract, call);
        let message = self.message(&[(contract, call, proof)])?;
        // As the client does, it tries the cheaper form first.
        match self.netted(contract, call).map(|netted| self.house.machine.send(account(sender), netted)) {
            Some(Ok(accepted)) => Ok(accepted),
            _ => self.house.machine.send(account(sender), message),
        }
    }

    /// Makes a well-formed call.
    pub(super) fn act(
        &mut self,
        sender: Party,
        contract: ContractId,
        action: Action,
        signers: &[Party],
    ) -> Result<Accepted, String> {
        let (call, proof) = parts::call(&self.agreement, contract, action, signers).unwrap();
        self.send(sender, contract, &call, &proof)
    }

    /// Sets the clock to the last second of a step.
    pub(super) fn go_to(&mut self, step: u32) {
        self.house.machine.time_s = self.agreement.clock().end_of(step) / 1000;
    }

    /// Settles, as a stranger, once every deadline has passed.
    pub(super) fn settle_late(&mut self, contract: ContractId) -> Result<Accepted, String> {
        self.go_to(1000);
        self.act(16, contract, Action::Settle, &[])
    }

    /// How far an account is from what it began with.
    pub(super) fn gain(&mut self, party: Party, token: Address) -> i128 {
        self.house.machine.balance(account(party), token) as i128 - FUNDS as i128
    }
}
