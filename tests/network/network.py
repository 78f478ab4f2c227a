"""The network of docker-compose.yml, under a project name and on ports of its own."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import grpc

from earnest.coordinator.v1 import coordinator_pb2 as messages
from earnest.coordinator.v1.coordinator_pb2_grpc import CoordinatorServiceStub

ROOT = Path(__file__).resolve().parents[2]
EARNEST = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/earnest"
CHAINS = ["apricot", "banana", "cherry"]
PARTIES = ["alice", "bob", "carol"]
SERVICES = [*CHAINS, *PARTIES, "coordinator"]
# Only a test that is failing waits this long.
PATIENCE_SECONDS = 180

Found = TypeVar("Found")


def until(what: str, look: Callable[[], Found | None]) -> Found:
    """Looks until there is something to see."""
    give_up = time.monotonic() + PATIENCE_SECONDS
    while not (found := look()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.2)
    return found


def docker(*arguments: str) -> str:
    return subprocess.run(["docker", *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


class Network:
    def __init__(self, folder: Path) -> None:
        api_port, dashboard_port = free_ports()
        self.project = f"earnest-test-{os.getpid()}"
        self.address = f"127.0.0.1:{api_port}"
        self.dashboard = f"http://127.0.0.1:{dashboard_port}"
        self.token_file = folder / "token"
        self.environment = os.environ | {
            "EARNEST_API_PORT": str(api_port),
            "EARNEST_DASHBOARD_PORT": str(dashboard_port),
            "EARNEST_IMAGE": f"{self.project}-image",
            "EARNEST_LOG_FORMAT": "json",
        }
        has_plugin = (
            subprocess.run(["docker", "compose", "version"], capture_output=True, check=False).returncode == 0
        )
        self.tool = ["docker", "compose"] if has_plugin else ["docker-compose"]
        channel = grpc.insecure_channel(self.address, options=[("grpc.max_reconnect_backoff_ms", 500)])
        self.api = CoordinatorServiceStub(channel)

    def compose(self, *arguments: str) -> None:
        subprocess.run(
            [*self.tool, "--project-name", self.project, *arguments],
            cwd=ROOT,
            env=self.environment,
            check=True,
        )

    def up(self) -> None:
        """Starts whatever is not running, and waits until all is healthy."""
        self.compose("up", "--detach")
        for service in SERVICES:
            self.await_health(service)
        self.token_file.touch(mode=0o600)
        self.token_file.write_text(docker("exec", self.container("coordinator"), "cat", "/data/api.token"))

    def await_health(self, service: str) -> None:
        until(
            f"{service} to be healthy",
            lambda: self.inspect(service)["State"]["Health"]["Status"] == "healthy",
        )

    def container(self, service: str) -> str:
        labels = {"project": self.project, "service": service}
        filters = (f"--filter=label=com.docker.compose.{name}={value}" for name, value in labels.items())
        return docker("ps", "--all", "--quiet", *filters).strip()

    def inspect(self, service: str) -> Any:
        return json.loads(docker("inspect", self.container(service)))[0]

    def logs(self, service: str) -> list[Any]:
        """The daemon's log. A line that is not JSON is an error."""
        printed = subprocess.run(["docker", "logs", self.container(service)], capture_output=True, check=True)
        return [json.loads(line) for line in printed.stderr.splitlines()]

    def metrics(self, service: str) -> dict[str, float]:
        port = self.inspect(service)["NetworkSettings"]["Ports"]["9100/tcp"][0]["HostPort"]
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as response:
            page = response.read().decode()
        lines = [line for line in page.splitlines() if line.startswith("earnest")]
        assert all(f"# HELP {line.split()[0].split('{')[0]} " in page for line in lines), page
        return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}

    def cut_off(self, service: str) -> None:
        docker("network", "disconnect", f"{self.project}_default", self.container(service))

    def reconnect(self, service: str) -> None:
        docker("network", "connect", "--alias", service, f"{self.project}_default", self.container(service))

    def start(self, **fields: Any) -> str:
        """Starts a deal, and returns its id."""
        shown = [("authorization", f"Bearer {self.token_file.read_text().strip()}")]
        request = messages.StartDealRequest(**fields)
        return self.api.StartDeal(
            request, metadata=shown, timeout=PATIENCE_SECONDS, wait_for_ready=True
        ).summary.id

    def deals(self) -> list[messages.Summary]:
        return list(
            self.api.ListDeals(
                messages.ListDealsRequest(), timeout=PATIENCE_SECONDS, wait_for_ready=True
            ).deals
        )

    def is_running(self, deal: str) -> bool:
        return any(known.id == deal and known.state == messages.STATE_RUNNING for known in self.deals())

    def watch(self, deal: str) -> Any:
        return self.api.WatchDeal(
            messages.WatchDealRequest(id=deal), timeout=PATIENCE_SECONDS, wait_for_ready=True
        )

    def await_call(self, deal: str, party: str, action: str) -> None:
        moments = (moment for update in self.watch(deal) for moment in update.moments)
        assert any(
            (moment.kind, moment.party, moment.action) == ("call", party, action) for moment in moments
        )

    def report(self, deal: str) -> Any:
        """Waits for the deal to end, and returns its report."""
        for _ in self.watch(deal):
            pass
        return json.loads(self.api.GetReport(messages.GetReportRequest(id=deal)).json)
