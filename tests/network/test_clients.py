"""The coordinator's API, from Python and from `earnest run`."""

import json
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from network import EARNEST, ROOT, Network

from earnest.coordinator.v1 import coordinator_pb2 as messages

CLIENTS = {"python": [sys.executable, "examples/client.py"], "earnest": [EARNEST, "run"]}


def play(network: Network, client: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    where = ["--coordinator", network.address, "--token-file", network.token_file]
    return subprocess.run(
        [*CLIENTS[client], *arguments, *where], cwd=ROOT, capture_output=True, text=True, check=False
    )


def test_the_python_client_plays_a_walk_away(network: Network) -> None:
    played = play(network, "python", "examples/two-party.toml", "--deviate", "bob:halt@escrow")
    assert played.returncode == 0, played.stderr
    assert "alice escrows 100 APR for bob" in played.stdout
    assert "alice: premiums 1, assets unchanged" in played.stdout


def test_run_plays_on_the_network_and_writes_a_report(network: Network, tmp_path: Path) -> None:
    page = str(tmp_path / "out.html")
    played = play(network, "earnest", "examples/broker.toml", "--delta", "10m", "--json", "--report", page)
    assert played.returncode == 0, played.stderr
    report = json.loads(played.stdout)
    assert report == network.report(network.deals()[0].id)
    assert report["parties"]["alice"]["assets"] == {"banana/COIN": "1"}
    assert report["verdict"] in (tmp_path / "out.html").read_text()


def test_run_exits_with_1_when_a_guarantee_breaks(network: Network) -> None:
    played = play(network, "earnest", "examples/two-party.toml", "--unhedged", "--deviate", "bob:halt@escrow")
    assert played.returncode == 1, played.stderr
    assert "not hedged" in played.stdout


@pytest.mark.parametrize("client", CLIENTS)
def test_a_party_that_the_network_lacks_is_bad_input(network: Network, client: str) -> None:
    played = play(network, client, "examples/two-brokers.toml")
    assert played.returncode == 2
    assert "dave" in played.stderr and "alice, bob, carol" in played.stderr


@pytest.mark.parametrize("shown", [[], [("authorization", "Bearer " + "0" * 64)]])
def test_starting_a_deal_needs_the_token(network: Network, shown: list[tuple[str, str]]) -> None:
    with pytest.raises(grpc.RpcError) as refusal:
        network.api.StartDeal(messages.StartDealRequest(example="two-party"), metadata=shown)
    assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({}, "example or a file"),
        ({"example": "barter"}, "two-party"),
        ({"file": b"kind = 7"}, "kind"),
        ({"file": b"kind = '\x1b[2J'"}, "[2J"),
        ({"example": "ring", "title": "\x1b[2J"}, "title"),
        ({"example": "ring", "deviations": ["bob:halt@lunch"]}, "escrow-premium"),
        ({"example": "ring", "scheme": "bush"}, "paths"),
        ({"example": "ring", "delta_ms": 5}, "too short"),
    ],
)
def test_bad_requests_are_refused_with_a_reason(network: Network, fields: dict, reason: str) -> None:
    with pytest.raises(grpc.RpcError) as refusal:
        network.start(**fields)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert reason in refusal.value.details() and "\x1b" not in refusal.value.details()


def test_pages_cover_the_list_and_a_beginning_finds_a_deal(network: Network) -> None:
    report = network.report(deal := network.start(example="two-party", delta_ms=600_000))
    paged, request = [], messages.ListDealsRequest(page_size=2)
    while True:
        page = network.api.ListDeals(request)
        paged += [summary.id for summary in page.deals]
        if not page.next_page_token:
            break
        request.page_token = page.next_page_token
    assert paged == [summary.id for summary in network.deals()]
    assert network.report(deal[:10]) == report
    with pytest.raises(grpc.RpcError) as refusal:
        network.report("0" * 64)
    assert refusal.value.code() == grpc.StatusCode.NOT_FOUND
