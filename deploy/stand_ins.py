#!/usr/bin/env python3
"""Makes stand-ins for the Dockerfile's base images, for a Debian machine that can pull none.

The runtime image gets this machine's shell, core utilities and C library. The build image also gets its
C compiler, Rust toolchain, crate cache and the artefacts of `cargo build`, all at the paths that they have
here, so that a build with PROFILE=dev compiles none of the dependencies.

It prints the variables that make docker-compose.yml use them:

    export $(deploy/stand_ins.py)
"""

import hashlib
import json
import os
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RUNTIME_PACKAGES = ["dash", "coreutils", "libgcc-s1"]
BUILD_PACKAGES = [*RUNTIME_PACKAGES, "gcc", "libc6-dev"]
# Links and folders that no package owns.
UNOWNED = ["/bin", "/lib", "/lib64", "/sbin", "/tmp", "/usr/bin/cc", "/etc/alternatives/cc"]
SYSTEM_PATH = "/usr/local/bin:/usr/bin"


def output(*command: str) -> str:
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def system_files(packages: list[str]) -> set[Path]:
    """The files of these installed packages and of all that they depend on, without documentation."""
    listing = output("dpkg-query", "--show", "--showformat=${Package}\t${Pre-Depends},${Depends}\n")
    needs = dict(line.split("\t") for line in listing.splitlines())
    found, waiting = set(), list(packages)
    while waiting:
        package = waiting.pop()
        if package not in found:
            found.add(package)
            waiting += [
                name for name in re.findall(r"(?:^|[,|] ?)([\w.+-]+)", needs[package]) if name in needs
            ]
    listed = output("dpkg-query", "--listfiles", *found).splitlines()
    paths = [Path(line) for line in listed if line.startswith("/") and not line.startswith("/usr/share/")]
    # Packages still list /lib and /bin, which are links into /usr.
    return {path.parent.resolve() / path.name for path in paths} | set(map(Path, UNOWNED))


def below(folders: Iterable[Path]) -> set[Path]:
    return {path for folder in folders for path in [folder, *folder.rglob("*")]}


def build_artefacts(target: Path) -> set[Path]:
    """What `cargo build` needs in order to find itself up to date, without the rest of the folder."""
    messages = output("cargo", "build", "--locked", "--message-format=json-render-diagnostics")
    unit_hash = re.compile(r"-([0-9a-f]{16})\b")
    used = set(unit_hash.findall(messages))
    entries = (
        entry
        for folder in ["deps", "build", ".fingerprint"]
        for entry in (target / "debug" / folder).iterdir()
    )
    return below(entry for entry in entries if used.intersection(unit_hash.findall(entry.name)))


def make_image(name: str, files: set[Path], environment: dict[str, str]) -> str:
    """Imports the files, unless they are the ones that the image was last made from. Returns its name."""
    paths = sorted(str(path) for path in files if os.path.lexists(path))
    stamps = [(path, os.lstat(path).st_mtime_ns) for path in paths if not os.path.isdir(path)]
    digest = hashlib.sha256(json.dumps([stamps, environment]).encode()).hexdigest()
    if output("docker", "images", "--quiet", "--filter", f"label=earnest.stand-in={digest}", name):
        return name
    settings = [
        f"LABEL earnest.stand-in={digest}",
        *(f"ENV {key}={json.dumps(value)}" for key, value in environment.items()),
    ]
    # Only the POSIX format keeps the fractions of a second by which cargo tells what is fresh.
    pack = [
        "tar",
        "--create",
        "--format=posix",
        "--no-recursion",
        "--directory=/",
        "--null",
        "--files-from=-",
    ]
    load = ["docker", "import", *(f"--change={setting}" for setting in settings), "-", name]
    with subprocess.Popen(load, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as docker:
        subprocess.run(
            pack, input="\0".join(f".{path}" for path in paths).encode(), stdout=docker.stdin, check=True
        )
    if docker.returncode != 0:
        raise subprocess.CalledProcessError(docker.returncode, load)
    return name


def main() -> None:
    toolchain = Path(output("rustc", "--print", "sysroot").strip())
    cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    target = Path(
        json.loads(output("cargo", "metadata", "--no-deps", "--format-version=1"))["target_directory"]
    )
    libraries = Path(output("rustc", "--print", "target-libdir").strip()).parent
    build_files = (
        build_artefacts(target)
        | system_files(BUILD_PACKAGES)
        | {Path("/etc/ssl/certs/ca-certificates.crt")}
        | {toolchain / "bin/cargo", toolchain / "bin/rustc", *toolchain.glob("lib/*.so*")}
        | below([libraries, cargo_home / "registry/index", cargo_home / "registry/cache"])
    )
    build_environment = {
        "PATH": f"{toolchain}/bin:{SYSTEM_PATH}",
        "CARGO_HOME": str(cargo_home),
        "CARGO_TARGET_DIR": str(target),
        "CARGO_NET_OFFLINE": "true",
    }
    build = make_image("earnest-stand-in-build", build_files, build_environment)
    runtime = make_image("earnest-stand-in-runtime", system_files(RUNTIME_PACKAGES), {"PATH": SYSTEM_PATH})
    print(f"EARNEST_BUILD_IMAGE={build}\nEARNEST_RUNTIME_IMAGE={runtime}\nEARNEST_PROFILE=dev")


if __name__ == "__main__":
    main()
