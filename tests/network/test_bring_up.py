"""What `docker compose up` gives."""

import re

from network import CHAINS, PARTIES, ROOT, SERVICES, Network, docker, until

from earnest.coordinator.v1 import coordinator_pb2 as messages


def await_tour(network: Network) -> list[dict]:
    def finished_log() -> list[dict] | None:
        log = network.logs("coordinator")
        return log if any("tour is over" in line["message"] for line in log) else None

    return until("the end of the tour", finished_log)


def test_the_tour_logs_five_verdicts_and_then_the_address(network: Network) -> None:
    log = await_tour(network)
    tour = [deal for deal in reversed(network.deals()) if deal.title.startswith("Tour")]
    assert [(deal.outcome, list(deal.deviations)) for deal in tour] == [
        ("completed", []),
        ("aborted", ["bob:halt@escrow"]),
        ("completed", []),
        ("completed", []),
        ("partial", ["alice:declare-loser"]),
    ]
    assert [network.report(deal.id)["kind"] for deal in tour] == [
        "two-party",
        "two-party",
        "multi-party",
        "broker",
        "auction",
    ]
    for deal in tour:
        assert deal.state == messages.STATE_JUDGED and deal.safe and deal.hedged
        assert any(line.get("deal") == deal.id and deal.verdict in line["message"] for line in log)
    assert any("tour is over" in line["message"] and network.dashboard in line["message"] for line in log)


def test_each_daemon_has_its_own_volume_no_root_and_only_loopback_ports(network: Network) -> None:
    volumes = set()
    for service in SERVICES:
        container = network.inspect(service)
        assert docker("exec", container["Id"], "id", "-u").strip() != "0"
        bindings = [binding for port in container["NetworkSettings"]["Ports"].values() for binding in port]
        assert {binding["HostIp"] for binding in bindings} == {"127.0.0.1"}
        volumes |= {mount["Name"] for mount in container["Mounts"] if mount["Destination"] == "/data"}
    assert len(volumes) == len(SERVICES)


def test_the_image_holds_no_secret_and_the_coordinator_sees_no_key(network: Network) -> None:
    image = network.inspect("alice")["Image"]
    assert docker(
        "run", "--rm", "--network=none", "--entrypoint=ls", image, "-A", "/data", "/token"
    ).split() == ["/data:", "/token:"]
    for party in PARTIES:
        assert docker("exec", network.container("coordinator"), "ls", "-A", f"/tokens/{party}").split() == [
            "control.token"
        ]


def test_agents_log_each_deal_under_its_id(network: Network) -> None:
    await_tour(network)
    ring = next(deal for deal in network.deals() if "three-party" in deal.title)
    for party in PARTIES:
        assert "finished" in [
            line.get("phase") for line in network.logs(party) if line.get("deal") == ring.id
        ]
    for chain in CHAINS:
        assert all("level" in line for line in network.logs(chain))


def test_the_daemons_serve_the_metrics_that_the_manual_lists(network: Network) -> None:
    await_tour(network)
    served = {service: network.metrics(service) for service in ["apricot", "alice", "coordinator"]}
    names = {name.split("{")[0] for metrics in served.values() for name in metrics}
    assert names == set(re.findall(r"`(earnest_\w+)", (ROOT / "docs/network.md").read_text()))
    # In the tour, Alice is paid 1 when Bob walks away, and pays 2 for cheating in her auction.
    assert served["alice"]["earnest_agent_premiums_won"] == 1
    assert served["alice"]["earnest_agent_premiums_lost"] == 2
    assert served["coordinator"]['earnest_coordinator_premiums_lost{party="bob"}'] == 1
    assert served["coordinator"]['earnest_coordinator_deals_total{result="completed"}'] == 3
    assert served["apricot"]["earnest_node_height"] > 0
    assert served["alice"]["earnest_agent_premiums_lost_millionths_total"] == 2_000_000


def test_every_container_runs_one_image(network: Network) -> None:
    assert len({network.inspect(service)["Image"] for service in SERVICES}) == 1
