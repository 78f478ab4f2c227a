//! Runs a transaction: its calls within calls, and its gas.

use alloy_primitives::{Address, B256, Bytes, U256, hex, keccak256};
use alloy_sol_types::SolError;
use bitcoin::hashes::{Hash, sha256};
use revm_interpreter::{
    CallInput, FrameInput, Gas, GasTable, InputsImpl, InstructionResult, InstructionTable, Interpreter,
    InterpreterAction, InterpreterResult, SharedMemory,
    bytecode::Bytecode,
    instruction_table,
    instructions::gas_table_spec,
    interpreter::{EthInterpreter, ExtBytecode},
    interpreter_types::ReturnData,
};

use super::{
    MOST_GAS, Transaction,
    host::{FORK, Journal, Machine, Setting, State},
    refused,
    transaction::signer,
};
use crate::Refusal;

static STATIC_GAS: GasTable = gas_table_spec(FORK);
/// The EVM allows 1,024, but each is a level of this thread's stack.
const MOST_DEPTH: usize = 64;
const GAS_FOR_A_BYTE_OF_CODE: u64 = 200;
const CALL_STIPEND: u64 = 2300;

/// What a transaction would do, apart from its nonce and its fee.
pub(super) struct Outcome {
    result: InstructionResult,
    output: Bytes,
    pub(super) gas_used: u64,
    /// Before refunds.
    most_gas_used: u64,
    pub(super) created: Option<Address>,
    pub(super) journal: Journal,
}

struct Frame {
    code: (B256, Bytecode),
    inputs: InputsImpl,
    /// The coin that moves, which in a delegated call is not what the code is told.
    transfer: U256,
    is_static: bool,
    gas_limit: u64,
}

fn ended(result: InstructionResult, output: Bytes, gas_limit: u64) -> InterpreterResult {
    InterpreterResult::new(result, output, Gas::new(gas_limit))
}

fn ecrecover(input: &[u8]) -> Option<B256> {
    let padded: Vec<u8> = input.iter().copied().chain([0; 128]).take(128).collect();
    let parity = [27, 28].iter().position(|v| U256::from_be_slice(&padded[32..64]) == U256::from(*v))?;
    Some(signer(B256::from_slice(&padded[..32]), &padded[64..], parity == 1)?.into_word())
}

fn precompile(inputs: &InputsImpl, gas_limit: u64) -> Option<InterpreterResult> {
    let address = inputs.bytecode_address.filter(|address| address[..19] == [0; 19])?;
    let CallInput::Bytes(input) = &inputs.input else { return None };
    let words = input.len().div_ceil(32) as u64;
    let (cost, output) = match address[19] {
        1 => (3000, ecrecover(input).map(Bytes::from).unwrap_or_default()),
        2 => (60 + 12 * words, sha256::Hash::hash(input).to_byte_array().into()),
        4 => (15 + 3 * words, input.clone()),
        _ => return None,
    };
    Some(match gas_limit.checked_sub(cost) {
        Some(left) => ended(InstructionResult::Return, output, left),
        None => ended(InstructionResult::PrecompileOOG, Bytes::new(), 0),
    })
}

impl Machine<'_> {
    /// Leaves no trace unless it succeeds.
    fn enter(&mut self, frame: Frame) -> InterpreterResult {
        let (from, to) = (frame.inputs.caller_address, frame.inputs.target_address);
        if frame.inputs.depth > MOST_DEPTH {
            return ended(InstructionResult::CallTooDeep, Bytes::new(), frame.gas_limit);
        }
        let Some(left) = self.touch(from).balance.checked_sub(frame.transfer) else {
            return ended(InstructionResult::OutOfFunds, Bytes::new(), frame.gas_limit);
        };
        let checkpoint = self.journal.clone();
        self.touch(from).balance = left;
        self.touch(to).balance += frame.transfer;
        let result = match precompile(&frame.inputs, frame.gas_limit) {
            Some(result) => result,
            None if frame.code.1.is_empty() => ended(InstructionResult::Stop, Bytes::new(), frame.gas_limit),
            None => self.interpret(frame),
        };
        if !result.is_ok() {
            self.journal = checkpoint;
        }
        result
    }

    fn interpret(
        &mut self,
        Frame { code: (hash, code), inputs, is_static, gas_limit, .. }: Frame,
    ) -> InterpreterResult {
        let instructions: InstructionTable<EthInterpreter, Self> = instruction_table();
        let (depth, code) = (inputs.depth + 1, ExtBytecode::new_with_hash(code, hash));
        let mut running = Interpreter::new(SharedMemory::new(), code, inputs, is_static, FORK, gas_limit);
        loop {
            let call = match running.run_plain(&instructions, &STATIC_GAS, self) {
                InterpreterAction::Return(result) => return result,
                InterpreterAction::NewFrame(FrameInput::Call(call)) => call,
                InterpreterAction::NewFrame(_) => {
                    return ended(InstructionResult::NotActivated, Bytes::new(), 0);
                }
            };
            // An empty input's range lies outside the memory, and revm does not check it.
            let input = match call.input.is_empty() {
                true => Bytes::new(),
                false => Bytes::copy_from_slice(&call.input.as_bytes_memory(&running.memory)),
            };
            let inputs = InputsImpl {
                target_address: call.target_address,
                bytecode_address: Some(call.bytecode_address),
                caller_address: call.caller,
                input: CallInput::Bytes(input),
                call_value: call.call_value(),
                depth,
            };
            let (transfer, place) = (call.transfer_value().unwrap_or_default(), call.return_memory_offset);
            let (code, is_static, gas_limit) = (call.known_bytecode, call.is_static, call.gas_limit);
            let inner = self.enter(Frame { code, inputs, transfer, is_static, gas_limit });
            if inner.result.is_ok_or_revert() {
                running.memory.set(place.start, &inner.output[..inner.output.len().min(place.len())]);
                running.gas.erase_cost(inner.gas.remaining());
            }
            if inner.is_ok() {
                running.gas.record_refund(inner.gas.refunded());
            }
            // The call took its arguments off the stack, so there is room.
            let _ = running.stack.push(U256::from(inner.is_ok()));
            running.return_data.set_buffer(inner.output);
        }
    }

    /// Keeps what creation code returned, if there is gas for that.
    fn install(&mut self, address: Address, result: &mut InterpreterResult) {
        if result.gas.record_regular_cost(GAS_FOR_A_BYTE_OF_CODE * result.output.len() as u64) {
            let account = self.touch(address);
            account.set_code_and_hash(Bytecode::new_legacy(result.output.clone()), keccak256(&result.output));
            account.nonce = 1;
        } else {
            (self.journal, result.result) = (Journal::default(), InstructionResult::OutOfGas);
        }
    }
}

pub(super) fn execute(state: &State, setting: Setting, transaction: &Transaction) -> Outcome {
    let Transaction { from, to, value, ref input, gas_limit, .. } = *transaction;
    let mut machine = Machine::new(state, setting, transaction);
    let target = to.unwrap_or_else(|| from.create(state.nonce(from)));
    let account = machine.touch(target);
    let (code, input) = match to {
        Some(_) => ((account.code_hash, account.code.clone().unwrap_or_default()), input.clone()),
        None => ((B256::ZERO, Bytecode::new_legacy(input.clone())), Bytes::new()),
    };
    let inputs = InputsImpl {
        target_address: target,
        bytecode_address: to,
        caller_address: from,
        input: CallInput::Bytes(input),
        call_value: value,
        depth: 0,
    };
    let mut ending = match gas_limit.checked_sub(transaction.intrinsic_gas()) {
        Some(gas_limit) => {
            machine.enter(Frame { code, inputs, transfer: value, is_static: false, gas_limit })
        }
        None => ended(InstructionResult::OutOfGas, Bytes::new(), 0),
    };
    if to.is_none() && ending.is_ok() {
        machine.install(target, &mut ending);
    }
    let most_gas_used = gas_limit - if ending.result.is_ok_or_revert() { ending.gas.remaining() } else { 0 };
    let refund = if ending.is_ok() { u64::try_from(ending.gas.refunded()).unwrap_or(0) } else { 0 };
    Outcome {
        gas_used: (most_gas_used - refund.min(most_gas_used / 5)).max(transaction.floor_gas()),
        most_gas_used,
        created: (to.is_none() && ending.is_ok()).then_some(target),
        result: ending.result,
        output: ending.output,
        journal: machine.journal,
    }
}

impl Outcome {
    /// What it returned, or geth's words for why it failed.
    pub(super) fn output(&self) -> Result<Bytes, Refusal> {
        use InstructionResult::*;
        match self.result {
            result if result.is_ok() => Ok(self.output.clone()),
            Revert => Err(reverted(&self.output)),
            OutOfFunds => Err(refused("insufficient funds for gas * price + value")),
            OutOfGas | MemoryOOG | PrecompileOOG | ReentrancySentryOOG => Err(refused("out of gas")),
            InvalidFEOpcode => Err(refused("invalid opcode: INVALID")),
            other => Err(refused(format!("{other:?}"))),
        }
    }
}

pub(super) fn reverted(output: &[u8]) -> Refusal {
    let reason = alloy_sol_types::Revert::abi_decode(output)
        .map(|revert| format!(": {}", revert.reason))
        .unwrap_or_default();
    Refusal {
        code: 3,
        message: format!("execution reverted{reason}"),
        data: Some(hex::encode_prefixed(output)),
    }
}

/// A limit with which a message succeeds, and which is little above the least.
pub(super) fn estimate(state: &State, setting: Setting, message: &Transaction) -> Result<u64, Refusal> {
    let first = execute(state, setting, message);
    first.output()?;
    let least = first.most_gas_used.max(message.floor_gas());
    if first.most_gas_used == message.intrinsic_gas() {
        return Ok(least);
    }
    let succeeds =
        |gas_limit| execute(state, setting, &Transaction { gas_limit, ..message.clone() }).result.is_ok();
    // A call keeps a 64th of the gas back, so this is nearly always enough.
    let (mut low, mut high) = ((least + CALL_STIPEND) * 64 / 63, message.gas_limit.min(MOST_GAS));
    if succeeds(low) {
        return Ok(low);
    }
    while high.saturating_sub(low) > high / 64 {
        let middle = low.midpoint(high).min(low * 2);
        *(if succeeds(middle) { &mut high } else { &mut low }) = middle;
    }
    Ok(high)
}
