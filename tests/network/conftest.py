from collections.abc import Iterator

import pytest
from network import Network, docker


@pytest.fixture(scope="session")
def network(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Network]:
    network = Network(tmp_path_factory.mktemp("network"))
    try:
        network.compose("build")
        network.up()
        yield network
    finally:
        # pytest shows this only for a run that failed.
        network.compose("logs", "--no-color", "--tail=40")
        network.compose("down", "--volumes", "--timeout=1")
        # The layers stay, so that the next run builds nothing.
        names = docker("images", "--format={{.Repository}}", f"{network.project}?*").split()
        if names:
            docker("rmi", "--no-prune", *names)
