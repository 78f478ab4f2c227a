#!/usr/bin/env python3
"""Plays a deal on a coordinator's network, and prints it as it happens.

From the repository's root, build the stubs once and then run it:

    pip install grpcio-tools
    python -m grpc_tools.protoc -I proto --python_out=examples --pyi_out=examples \\
        --grpc_python_out=examples proto/earnest/coordinator/v1/coordinator.proto
    python examples/client.py examples/two-party.toml --token-file token --deviate bob:halt@escrow

It exits as `earnest run` does: 0 if the guarantees held, 1 if not, 2 on bad input, 3 if it could not finish.
"""

import argparse
import sys
from pathlib import Path

import grpc

from earnest.coordinator.v1 import coordinator_pb2 as messages
from earnest.coordinator.v1.coordinator_pb2_grpc import CoordinatorServiceStub


def play(channel: grpc.Channel, request: messages.StartDealRequest, token: str) -> bool:
    """Plays one deal, and says whether the guarantees held."""
    coordinator = CoordinatorServiceStub(channel)
    deal = coordinator.StartDeal(request, metadata=(("authorization", f"Bearer {token}"),)).summary
    print(f"deal {deal.id}")
    for update in coordinator.WatchDeal(messages.WatchDealRequest(id=deal.id)):
        for moment in update.moments:
            print(f"{moment.chain}: {moment.text}", flush=True)
    report = coordinator.GetReport(messages.GetReportRequest(id=deal.id))
    for payoff in report.payoffs:
        assets = ", ".join(f"{change} {asset}" for asset, change in sorted(payoff.assets.items()))
        print(f"{payoff.party}: premiums {payoff.premium_net}, assets {assets or 'unchanged'}")
    print(report.summary.verdict)
    return bool(report.summary.safe and report.summary.hedged)


def main() -> int:
    parser = argparse.ArgumentParser(description="Plays a deal on a coordinator's network.")
    parser.add_argument("deal", type=Path, help="a deal file")
    parser.add_argument("--coordinator", default="127.0.0.1:7500", metavar="HOST:PORT")
    parser.add_argument("--token-file", type=Path, required=True, help="holds the coordinator's token")
    parser.add_argument("--ca", type=Path, help="use TLS, and trust this certificate")
    parser.add_argument("--deviate", action="append", default=[], metavar="PARTY:HOW")
    parser.add_argument("--unhedged", action="store_true", help="play without premiums")
    given = parser.parse_args()
    try:
        content, token = given.deal.read_bytes(), given.token_file.read_text().strip()
        trust = grpc.ssl_channel_credentials(given.ca.read_bytes()) if given.ca else None
    except (OSError, UnicodeError) as error:
        parser.error(str(error))
    request = messages.StartDealRequest(
        file=content, title=given.deal.stem, deviations=given.deviate, unhedged=given.unhedged
    )
    channel = (
        grpc.secure_channel(given.coordinator, trust) if trust else grpc.insecure_channel(given.coordinator)
    )
    try:
        with channel:
            return 0 if play(channel, request, token) else 1
    except grpc.RpcError as error:
        print(f"error: {error.details()}", file=sys.stderr)
        return 2 if error.code() in (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.UNAUTHENTICATED) else 3


if __name__ == "__main__":
    sys.exit(main())
