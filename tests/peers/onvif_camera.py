#!/usr/bin/python3
"""An ONVIF camera for tests, which is strict about namespaces and logins.

Its clock is an hour ahead and it calls itself by a wrong name, as real ones do. It answers
discovery on loopback only. The port is printed once it listens, and then each move.
"""

import argparse
import base64
import hashlib
import socket
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from xml.etree import ElementTree

NAMESPACES = {
    "s": "http://www.w3.org/2003/05/soap-envelope",
    "tds": "http://www.onvif.org/ver10/device/wsdl",
    "trt": "http://www.onvif.org/ver10/media/wsdl",
    "tr2": "http://www.onvif.org/ver20/media/wsdl",
    "tptz": "http://www.onvif.org/ver20/ptz/wsdl",
    "tt": "http://www.onvif.org/ver10/schema",
    "a": "http://schemas.xmlsoap.org/ws/2004/08/addressing",
    "d": "http://schemas.xmlsoap.org/ws/2005/04/discovery",
    "se": "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd",
    "u": "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-utility-1.0.xsd",
}
GROUP = "239.255.255.250"
PROFILES = {"sub": (80, 48), "main": (160, 96)}

parser = argparse.ArgumentParser(description="Serves a mock ONVIF camera.")
parser.add_argument("host")
parser.add_argument("rtsp_port")
parser.add_argument("password", help="of the user admin")
parser.add_argument("--old", action="store_true", help="only the first media service, HTTP login")
args = parser.parse_args()


def envelope(body: str) -> bytes:
    names = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
    return f"<s:Envelope {names}><s:Body>{body}</s:Body></s:Envelope>".encode()


def fault(code: str) -> tuple[int, str]:
    return 400, f"<s:Fault><s:Code><s:Value>ter:{code}</s:Value></s:Code></s:Fault>"


def fields(**values: object) -> str:
    return "".join(f"<tt:{name}>{value}</tt:{name}>" for name, value in values.items())


def clock() -> datetime:
    return datetime.now(UTC) + timedelta(hours=1)


def has_token(request: ElementTree.Element) -> bool:
    user, proof, nonce, created = (
        request.findtext(f"s:Header/se:Security/se:UsernameToken/{name}", "", NAMESPACES)
        for name in ("se:Username", "se:Password", "se:Nonce", "u:Created")
    )
    expected = hashlib.sha1(base64.b64decode(nonce) + (created + args.password).encode())
    return (
        user == "admin"
        and base64.b64decode(proof) == expected.digest()
        and abs(datetime.fromisoformat(created) - clock()) < timedelta(minutes=1)
    )


def profiles(media: str) -> str:
    encoder = "tt:VideoEncoderConfiguration" if args.old else "tr2:VideoEncoder"
    listed = ""
    for token, (width, height) in PROFILES.items():
        size, rate = fields(Width=width, Height=height), fields(FrameRateLimit=25)
        settings = fields(Name="encoder", Encoding="H264", Resolution=size, RateControl=rate)
        mount = fields(PTZConfiguration="") if args.old else "<tr2:PTZ/>"
        listed += (
            f'<{media}:Profiles token="{token}">{fields(Name=f"{token} &amp; only")}'
            f"<{encoder}>{settings}</{encoder}>{mount * (token == 'main')}</{media}:Profiles>"
        )
    return listed


def move(request: ElementTree.Element) -> tuple[int, str]:
    turn = request.find(".//tptz:Position/tt:PanTilt", NAMESPACES)
    lens = request.find(".//tptz:Position/tt:Zoom", NAMESPACES)
    if request.findtext(".//tptz:ProfileToken", "", NAMESPACES) != "main":
        return fault("NoPTZProfile")
    if turn is None or lens is None:
        return fault("InvalidPosition")
    pan, tilt, zoom = float(turn.attrib["x"]), float(turn.attrib["y"]), float(lens.attrib["x"])
    if abs(pan) > 1 or abs(tilt) > 1 or not 0 <= zoom <= 1:
        return fault("InvalidPosition")
    print("move", pan, tilt, zoom, flush=True)
    return 200, "<tptz:AbsoluteMoveResponse/>"


def answer(path: str, request: ElementTree.Element, has_login: bool) -> tuple[int, str]:
    def asks(name: str) -> bool:
        return request.find(f"s:Body/{name}", NAMESPACES) is not None

    media, service = "trt" if args.old else "tr2", "http://camera.invalid/onvif/media"
    if asks("tds:GetSystemDateAndTime"):
        now = clock()
        date = fields(Year=now.year, Month=now.month, Day=now.day)
        time = fields(Hour=now.hour, Minute=now.minute, Second=now.second)
        return 200, fields(UTCDateTime=fields(Time=time, Date=date))
    if not has_login:
        return (401, "") if args.old else fault("NotAuthorized")
    if asks("tds:GetServices") and not args.old:
        return 200, fields(Service=fields(Namespace=NAMESPACES[media], XAddr=service))
    if asks("tds:GetCapabilities"):
        mount = fields(XAddr="http://camera.invalid/onvif/ptz")
        return 200, fields(Media=fields(XAddr=service), PTZ=mount)
    if path == "/onvif/ptz" and asks("tptz:AbsoluteMove"):
        return move(request)
    if path == "/onvif/media" and asks(f"{media}:GetProfiles"):
        return 200, profiles(media)
    if path == "/onvif/media" and asks(f"{media}:GetStreamUri"):
        is_main = request.findtext(f".//{media}:ProfileToken", "", NAMESPACES) == "main"
        stream = "camera" if is_main else "small?a=1&amp;b=2"
        return 200, fields(Uri=f"rtsp://camera.invalid:{args.rtsp_port}/{stream}")
    return fault("ActionNotSupported")


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = ElementTree.fromstring(self.rfile.read(int(self.headers["Content-Length"])))
        basic = "Basic " + base64.b64encode(f"admin:{args.password}".encode()).decode()
        has_login = self.headers["Authorization"] == basic if args.old else has_token(request)
        status, body = answer(self.path, request, has_login)
        self.send_response(status)
        if status == 401:
            self.send_header("WWW-Authenticate", 'Basic realm="camera"')
        self.end_headers()
        self.wfile.write(envelope(body))


def answer_probes(listener: socket.socket, port: int) -> None:
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.bind((args.host, 0))
    scopes = "onvif://www.onvif.org/name/Front%20Door onvif://www.onvif.org/hardware/M-1"
    match = (
        f"<d:ProbeMatches><d:ProbeMatch><d:Scopes>{scopes}</d:Scopes>"
        f"<d:XAddrs>http://camera.invalid:{port}/onvif/device_service</d:XAddrs>"
        "</d:ProbeMatch></d:ProbeMatches>"
    )
    while True:
        probe, asker = listener.recvfrom(65536)
        is_probe = ElementTree.fromstring(probe).find("s:Body/d:Probe", NAMESPACES) is not None
        if is_probe and asker[0].startswith("127."):
            sender.sendto(b"<not xml", asker)
            sender.sendto(envelope(match), asker)


def main() -> None:
    server = HTTPServer((args.host, 0), Handler)
    listener = socket.socket(type=socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((GROUP, 3702))
    membership = socket.inet_aton(GROUP) + socket.inet_aton("127.0.0.1")
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    threading.Thread(target=answer_probes, args=(listener, server.server_port), daemon=True).start()
    print(server.server_port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()
