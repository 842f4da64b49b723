"""Receives Stagger's alerts and events, checks their signatures, and prints them.

pip install standardwebhooks
STAGGER_WEBHOOK_SECRET=whsec_... python webhook.py 127.0.0.1:9000
"""

import os
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks.webhooks import Webhook, WebhookVerificationError

WEBHOOK = Webhook(os.environ["STAGGER_WEBHOOK_SECRET"])


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            message = WEBHOOK.verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_error(401)
            return
        data = message["data"]
        name = data.get("alert") or data["event"]
        print(f"{message['type']} {name}: {data['summary']}", flush=True)
        self.send_response(204)
        self.end_headers()


if __name__ == "__main__":
    host, port = sys.argv[1].rsplit(":", 1)
    HTTPServer((host, int(port)), Receiver).serve_forever()
