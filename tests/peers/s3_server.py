#!/usr/bin/env python3
"""moto's S3 with the bucket `footage`, listings of two keys a page, and faults.

The file `fault` in the working directory says what goes wrong: `full`, `corrupt`, `hang`, `down`,
`undeletable`, or `drip`, which answers no read past the start of an object. The word `ready` is
printed once it listens. As with Object Lock, an upload must have a checksum, unless the fault is
`old`: then it must have none. Downloads of whole objects of footage are printed.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterable
from io import BytesIO
from pathlib import Path
from typing import Any

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client

moto = DomainDispatcherApplication(create_backend_app)


def fault() -> str:
    try:
        return Path("fault").read_text()
    except FileNotFoundError:
        return ""


def application(request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
    is_upload = request["REQUEST_METHOD"] == "PUT" and "/footage/" in request["PATH_INFO"][1:]
    first = int(request.get("HTTP_RANGE", "bytes=0-").removeprefix("bytes=").split("-")[0])
    while fault() == "hang" or (fault() == "drip" and first > 3_000_000):
        time.sleep(0.1)
    body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
    if fault() == "down" or (fault() == "full" and is_upload):
        respond("503 Unavailable" if fault() == "down" else "507 Insufficient Storage", [])
        return [b""]
    if fault() == "undeletable" and request["REQUEST_METHOD"] in ("DELETE", "POST"):
        respond("403 Forbidden", [])
        return [b""]
    has_checksum = any(name.startswith("HTTP_X_AMZ_CHECKSUM_") for name in request)
    if request["REQUEST_METHOD"] == "PUT" and has_checksum == (fault() == "old"):
        respond("400 Bad Request", [])
        return [b"Unsupported header x-amz-checksum-sha256" if has_checksum else b"no checksum"]
    is_footage = "/footage/" in request["PATH_INFO"][1:]
    if request["REQUEST_METHOD"] == "GET" and is_footage and "HTTP_RANGE" not in request:
        print("an object was read back", flush=True)
    if fault() == "corrupt" and is_upload:
        body = body[:-1] + bytes([body[-1] ^ 1])
    request["wsgi.input"] = BytesIO(body)
    if "list-type=2" in request["QUERY_STRING"]:
        request["QUERY_STRING"] += "&max-keys=2"
        if "continuation-token" in request["QUERY_STRING"]:
            print("a further page", flush=True)
    return moto(request, respond)


def main() -> None:
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server(sys.argv[1], int(sys.argv[2]), application, threaded=True)
    Client(moto).put("/footage", base_url=f"http://{sys.argv[1]}:{sys.argv[2]}")
    print("ready", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()
