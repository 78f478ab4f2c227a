"""Containers fail in the middle of a deal."""

import json
import math

from network import ROOT, Network, docker, until

# Each round takes four more blocks, so this swap is still under way when a fault has been arranged.
LONG_SWAP = (
    (ROOT / "examples/bootstrap.toml").read_bytes().replace(b"premium_rounds = 3", b"premium_rounds = 10")
)
# An honest deal runs at block speed, so a Δ that no fault outlasts costs no time.
LONG_DELTA_MS = 600_000


def start_long_swap(network: Network) -> str:
    deal = network.start(file=LONG_SWAP, delta_ms=LONG_DELTA_MS)
    network.await_call(deal, "bob", "premium")
    return deal


def assert_completed(network: Network, deal: str) -> None:
    report = network.report(deal)
    assert report["outcome"] == "completed"
    assert report["parties"]["alice"]["assets"] == {"apricot/APR": "-1000000", "banana/BAN": "1000000"}
    assert [(party["compliant"], party["premium_net"]) for party in report["parties"].values()] == [
        (True, "0")
    ] * 2


def agents_view(network: Network, party: str, deal: str) -> dict:
    command = ["earnest", "deal", "--config", f"/etc/earnest/{party}.toml", "show", deal, "--json"]
    return json.loads(docker("exec", network.container(party), *command))


def test_an_agent_is_killed_and_restarted(network: Network) -> None:
    deal = start_long_swap(network)
    docker("kill", network.container("bob"))
    assert network.is_running(deal)
    docker("start", network.container("bob"))
    assert_completed(network, deal)


def test_an_agent_told_to_crash_is_restarted_by_docker(network: Network) -> None:
    network.await_health("alice")
    restarts = network.inspect("alice")["RestartCount"]
    deal = network.start(example="bootstrap", deviations=["alice:crash@escrow"], delta_ms=LONG_DELTA_MS)
    assert_completed(network, deal)
    assert network.inspect("alice")["RestartCount"] == restarts + 1


def test_a_chain_node_is_killed_and_restarted(network: Network) -> None:
    deal = start_long_swap(network)
    docker("kill", network.container("banana"))
    assert network.is_running(deal)
    docker("start", network.container("banana"))
    assert_completed(network, deal)


def test_an_agent_is_cut_off_for_less_than_delta(network: Network) -> None:
    deal = start_long_swap(network)
    seen = len(network.logs("bob"))
    network.cut_off("bob")
    try:
        until("Bob to notice", lambda: any(line["level"] == "WARN" for line in network.logs("bob")[seen:]))
        assert network.is_running(deal)
        assert network.metrics("coordinator")["earnest_coordinator_live_deals"] >= 1
        for service, name in [("coordinator", "coordinator"), ("alice", "agent")]:
            assert 0 < network.metrics(service)[f"earnest_{name}_nearest_deadline_seconds"] < math.inf
    finally:
        network.reconnect("bob")
    assert_completed(network, deal)


def test_an_agent_is_cut_off_for_good(network: Network) -> None:
    # Carol means to escrow in the last block that allows it, which leaves time to cut her off first.
    deal = network.start(example="ring", deviations=["carol:stall@escrow"])
    network.await_call(deal, "bob", "escrow")
    network.cut_off("carol")
    try:
        report = network.report(deal)
    finally:
        network.reconnect("carol")
    assert (report["outcome"], report["guarantees"]) == ("aborted", {"safe": True, "hedged": True})
    assert [transfer["status"] for transfer in report["transfers"]] == ["refunded", "refunded", "never-made"]
    assert not report["parties"]["carol"]["compliant"]
    for name in ["alice", "bob"]:
        party = report["parties"][name]
        assert party["compliant"] and party["assets"] == {}
        assert int(party["premium_net"]) >= int(party["premium_owed"]) == 1


def test_the_coordinator_is_removed(network: Network) -> None:
    deal = start_long_swap(network)
    docker("rm", "--force", network.container("coordinator"))
    try:
        assert agents_view(network, "alice", deal)["phase"] == "active"
        for party in ["alice", "bob"]:
            until(
                f"{party} to finish",
                lambda party=party: agents_view(network, party, deal)["phase"] == "finished",
            )
            assert agents_view(network, party, deal)["outcome"] == "completed"
    finally:
        network.up()
    # A new coordinator reads from the chains what the old one missed.
    assert_completed(network, deal)


def test_history_outlives_down_and_up(network: Network) -> None:
    deal = network.start(example="two-party", delta_ms=LONG_DELTA_MS)
    report = network.report(deal)
    before = network.deals()
    network.compose("down")
    assert network.container("coordinator") == ""
    network.up()
    assert network.report(deal) == report
    assert agents_view(network, "bob", deal)["outcome"] == "completed"
    again = network.start(example="two-party", delta_ms=LONG_DELTA_MS)
    assert network.report(again)["timeline"][0]["height"] > report["timeline"][-1]["height"]
    assert network.deals()[1:] == before, "the tour is not played twice"
