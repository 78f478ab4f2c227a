"""A coordinator as it would be run for others: with TLS, and a form that is not open."""

import json
import re
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from network import EARNEST, ROOT, until

CONFIG = """
data = "data"
api = {{ address = "127.0.0.1:0", tls = {{ cert = "cert.pem", key = "key.pem" }} }}
dashboard.address = "127.0.0.1:0"
chain = {{ apricot.url = "{apricot}", banana.url = "{banana}" }}
# No deal gets as far as the parties, so a node stands where their agents would.
party.alice = {{ control = "{apricot}", peer = "{apricot}", token_file = "other.token" }}
party.bob = {{ control = "{apricot}", peer = "{apricot}", token_file = "other.token" }}
"""
MAKE_CERTIFICATE = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem "
    "-subj /CN=coordinator -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
)


def earnest(folder: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([EARNEST, *arguments], cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return tmp_path_factory.mktemp("guarded")


@pytest.fixture(scope="module")
def ready(folder: Path) -> Iterator[dict[str, str]]:
    """What the running coordinator announces."""
    with ExitStack() as daemons:

        def start(*arguments: str | Path) -> dict[str, str]:
            command = [EARNEST, *arguments, "--supervised"]
            daemon = subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            return json.loads(daemons.enter_context(daemon).stdout.readline())

        def node(name: str) -> str:
            genesis = ROOT / f"deploy/config/{name}.toml"
            return start("chain-node", "--genesis", genesis, "--data", name, "--listen", "127.0.0.1:0")["url"]

        subprocess.run(MAKE_CERTIFICATE.split(), cwd=folder, check=True)
        (folder / "other.token").touch(mode=0o600)
        (folder / "other.token").write_text("0" * 64)
        (folder / "coordinator.toml").write_text(
            CONFIG.format(apricot=node("apricot"), banana=node("banana"))
        )
        announced = start("coordinator")
        until("health", lambda: earnest(folder, "health", announced["api"], "--ca=cert.pem").returncode == 0)
        yield announced


def test_the_api_takes_only_tls_and_its_own_token(folder: Path, ready: dict[str, str]) -> None:
    def run(address: str, *arguments: str) -> tuple[int, str]:
        ran = earnest(folder, "run", "two-party", "--deviate=bob:dance", "--coordinator", address, *arguments)
        return ran.returncode, ran.stderr

    status, error = run(ready["api"], "--ca=cert.pem", "--token-file=data/api.token")
    assert status == 2 and "there is no deviation" in error
    status, error = run(ready["api"], "--ca=cert.pem", "--token-file=other.token")
    assert status == 2 and "right token" in error
    assert run(ready["api"].replace("https", "http"), "--token-file=data/api.token")[0] == 3


def test_the_form_asks_for_the_token(folder: Path, ready: dict[str, str]) -> None:
    with urllib.request.urlopen(ready["dashboard"]) as response:
        page = response.read().decode()
    assert 'name="token"' in page

    def post(token: str) -> int:
        proof = re.findall(r'name="proof" value="(\w+)"', page)[0]
        fields = {"proof": proof, "token": token, "example": "two-party", "how-0-1": "dance"}
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.urlopen(ready["dashboard"] + "deals", urllib.parse.urlencode(fields).encode())
        return refusal.value.code

    assert [post(""), post("0" * 64), post((folder / "data/api.token").read_text())] == [403, 403, 400]


def test_a_history_in_a_newer_format_is_left_untouched(tmp_path: Path) -> None:
    (tmp_path / "coordinator.toml").write_text('data = "data"\nchain = {}\nparty = {}\n')
    (tmp_path / "data").mkdir()
    (tmp_path / "data/FORMAT").write_text("earnest-coordinator 2\n")
    ran = earnest(tmp_path, "coordinator")
    assert ran.returncode == 2 and "upgrade" in ran.stderr
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["FORMAT"]
