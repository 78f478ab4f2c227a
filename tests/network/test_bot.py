"""examples/bot.py and a ledger's client, on the chains and agents of docs/walkthrough.md."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import grpc
import pytest
from network import EARNEST, ROOT, until

from earnest.ledger.v1 import ledger_pb2 as ledger
from earnest.ledger.v1.ledger_pb2_grpc import LedgerServiceStub

CONTROL = {"alice": "127.0.0.1:7410", "bob": "127.0.0.1:7420"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Path]:
    folder = tmp_path_factory.mktemp("walkthrough")
    blocks = (ROOT / "docs/walkthrough.md").read_text().split("```sh\n")[1:4]
    script = "".join(block.split("```")[0] for block in blocks) + "touch funded; wait"
    environment = os.environ | {"PATH": f"{EARNEST.parent}:{os.environ['PATH']}"}
    with subprocess.Popen(["bash", "-euc", script], cwd=folder, env=environment, process_group=0) as shell:
        try:
            until("funds", (folder / "funded").exists)
            yield folder
        finally:
            os.killpg(shell.pid, signal.SIGKILL)


def earnest(folder: Path, party: str, *arguments: str) -> dict:
    command = [EARNEST, *arguments, "--json", "--config", f"{party}.toml"]
    return json.loads(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)


def bot(folder: Path, party: str, *arguments: str) -> subprocess.Popen[str]:
    where = ["--agent", CONTROL[party], "--token-file", folder / party / "control.token"]
    command = [sys.executable, "examples/bot.py", *arguments, *where]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_two_bots_swap_although_the_proposal_names_no_start(folder: Path) -> None:
    def heights() -> int:
        return min(chain["height"] for chain in earnest(folder, "bob", "status")["chains"])

    with bot(folder, "alice", "propose", "examples/two-party.toml") as alice:
        deal, proposed_at = alice.stdout.readline().strip(), heights()
        until("some blocks", lambda: heights() > proposed_at + 8)
        with bot(folder, "bob", "accept", deal) as bob:
            told = bob.communicate()[0]
        assert bob.returncode == 0 and "bob receives 100 APR" in told, told
        assert alice.communicate()[0].endswith("completed\n")
    held = {own["asset"]: own["amount"] for own in earnest(folder, "bob", "balance")["balances"]}
    assert (held["APR"], held["BAN"], held["APRICOT"]) == ("100", "7", "10")


@pytest.mark.usefixtures("folder")
def test_a_refused_transaction_comes_with_its_reason() -> None:
    payment = ledger.Payment(to=bytes(32), asset="APR", amount="1.5")
    bodies = [ledger.TransactionBody(sender=b"short"), ledger.TransactionBody(sender=bytes(32), pay=payment)]
    transactions = [ledger.Transaction(body=body.SerializeToString()) for body in bodies]
    submit = LedgerServiceStub(grpc.insecure_channel("127.0.0.1:7311")).Submit
    _, call = submit.with_call(ledger.SubmitRequest(transactions=transactions))
    assert [value for key, value in call.initial_metadata() if key == "earnest-reason"] == [
        "0: its sender is not 32 bytes",
        "1: its amount is no whole number of base units",
    ]
