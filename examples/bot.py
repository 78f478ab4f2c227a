#!/usr/bin/env python3
"""Proposes or accepts one deal through your agent, and follows it to its end. See docs/grpc.md."""

import argparse
import sys
from pathlib import Path

import grpc

from earnest.agent.v1 import agent_pb2 as messages
from earnest.agent.v1.agent_pb2_grpc import AgentServiceStub


class Bot:
    def __init__(self, address: str, token: str) -> None:
        self.agent = AgentServiceStub(grpc.insecure_channel(address))
        self.login = (("authorization", f"Bearer {token}"),)

    def propose(self, file: Path) -> str:
        deal = messages.DealFile(name=file.name, content=file.read_bytes())
        return str(self.agent.Propose(messages.ProposeRequest(file=deal), metadata=self.login).summary.id)

    def accept(self, deal: str) -> str:
        """Signs an offer. A bot of your own reads TraderService.GetStatement first."""
        return str(self.agent.Accept(messages.AcceptRequest(id=deal), metadata=self.login).summary.id)

    def follow(self, deal: str) -> bool:
        """Prints what happens, and says whether the deal completed."""
        told, summary = [], messages.Summary()
        for update in self.agent.WatchDeal(messages.WatchDealRequest(id=deal), metadata=self.login):
            summary = update.details.summary
            for moment in update.details.timeline:
                if moment not in told:
                    told.append(moment)
                    print(f"{moment.chain}: {moment.text}", flush=True)
        print(summary.outcome or messages.Phase.Name(summary.phase))
        return bool(summary.outcome == "completed")


def main() -> int:
    parser = argparse.ArgumentParser(description="Proposes or accepts one deal, and follows it.")
    parser.add_argument("action", choices=["propose", "accept"])
    parser.add_argument("deal", help="a deal file to propose, or the id of an offer to accept")
    parser.add_argument("--agent", default="127.0.0.1:7400", metavar="HOST:PORT")
    parser.add_argument(
        "--token-file", type=Path, required=True, help="control.token in the agent's data folder"
    )
    given = parser.parse_args()
    try:
        bot = Bot(given.agent, given.token_file.read_text().strip())
        deal = bot.propose(Path(given.deal)) if given.action == "propose" else bot.accept(given.deal)
        print(deal, flush=True)
        return 0 if bot.follow(deal) else 1
    except OSError as error:
        parser.error(str(error))
    except grpc.RpcError as error:
        print(f"error: {error.code().name}: {error.details()}", file=sys.stderr)
        return 3


if __name__ == "__main__":
    sys.exit(main())
