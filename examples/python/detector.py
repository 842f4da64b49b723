#!/usr/bin/env python3
"""Sends a detector's boxes to Stagger's tracker. Each line of standard input is one picture.

pip install grpcio grpcio-tools
echo '{"boxes": [{"left": 0.1, "top": 0.4, "width": 0.1, "height": 0.3, "label": "person"}]}' |
  STAGGER_TOKEN=... python3 examples/python/detector.py door

A line may have a "time", in nanoseconds since 1970, and "events", such as [{"label": "doorbell"}].
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

import grpc

sys.path.append(str(Path(__file__).resolve().parents[2] / "proto"))
protos: Any = grpc.protos_and_services("stagger/v1/analytics.proto")  # type: ignore[attr-defined]
messages, services = protos

address = os.environ.get("STAGGER_URL", "127.0.0.1:7400").removeprefix("http://")
login = [("authorization", f"Bearer {os.environ['STAGGER_TOKEN']}")]
pictures = (messages.Observation(stream=sys.argv[1], **json.loads(line)) for line in sys.stdin)
try:
    with grpc.insecure_channel(address) as channel:
        done = services.AnalyticsStub(channel).Report(pictures, metadata=login)
except grpc.RpcError as error:
    sys.exit(error.details())
print(f"Pictures: {done.pictures}. Events: {done.events}.")
