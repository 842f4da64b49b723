#!/usr/bin/python3
"""Serves a video file as an RTSP camera at rtsp://127.0.0.1:PORT/camera.

The server is GStreamer's, so that tests meet an implementation that shares nothing with ours.
Each client gets the file from its start, in real time and without re-encoding. The port is
printed once the server listens.

Needs the Debian packages python3-gi, gir1.2-gst-rtsp-server-1.0 and
gstreamer1.0-plugins-{base,good,bad}.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import gi  # type: ignore[import-not-found, import-untyped, unused-ignore]

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")

from gi.repository import (  # type: ignore[import-not-found, import-untyped, unused-ignore]
    GLib,
    Gst,
    GstRtsp,
    GstRtspServer,
)

MATROSKA_MAGIC = b"\x1a\x45\xdf\xa3"

# Like a camera, the video payloaders repeat the parameter sets before each key frame.
VIDEO = {
    "video/x-h264": "h264parse ! rtph264pay pt=96 config-interval=-1",
    "video/x-h265": "h265parse ! rtph265pay pt=96 config-interval=-1",
    "image/jpeg": "rtpjpegpay",
    "video/mpeg": "mpeg4videoparse ! rtpmp4vpay pt=96",
}
SOUND = {
    "audio/mpeg": "aacparse ! rtpmp4gpay pt=97",
    "audio/x-alaw": "rtppcmapay",
    "audio/x-mulaw": "rtppcmupay",
    "audio/x-opus": "rtpopuspay pt=97",
}


def source(file: Path) -> str:
    """The start of a pipeline that splits the file into its tracks."""
    with file.open("rb") as opened:
        demuxer = "matroskademux" if opened.read(4) == MATROSKA_MAGIC else "qtdemux"
    location = str(file).replace("\\", "\\\\").replace('"', '\\"')
    return f'filesrc location="{location}" ! {demuxer} name=tracks'


def track_types(file: Path) -> list[str]:
    """The media type of each of the file's tracks."""
    pipeline = Gst.parse_launch(source(file))
    types: list[str] = []

    def found(_demuxer: Any, pad: Any) -> None:
        types.append(pad.query_caps(None).get_structure(0).get_name())

    pipeline.get_by_name("tracks").connect("pad-added", found)
    pipeline.set_state(Gst.State.PLAYING)
    # With nowhere to send its first frame, the demuxer stops as soon as it has listed the tracks.
    pipeline.get_bus().timed_pop_filtered(
        30 * Gst.SECOND, Gst.MessageType.ERROR | Gst.MessageType.EOS
    )
    pipeline.set_state(Gst.State.NULL)
    return types


def launch_line(file: Path) -> str:
    """A pipeline that sends the file's first video track and its first sound track."""
    types = track_types(file)
    video = [kind for kind in types if kind in VIDEO][:1]
    sound = [kind for kind in types if kind in SOUND][:1]
    if not video:
        sys.exit(f"{file} is not an MP4 or Matroska file with video that cameras send")
    branches = (
        f"tracks. ! {kind} ! queue ! {(VIDEO | SOUND)[kind]} name=pay{number}"
        for number, kind in enumerate(video + sound)
    )
    return f"( {source(file)} {' '.join(branches)} )"


def require_login(server: Any, factory: Any, login: str, method: str) -> None:
    user, _, password = login.partition(":")
    token = GstRtspServer.RTSPToken()
    token.set_string("media.factory.role", "viewer")
    auth = GstRtspServer.RTSPAuth()
    if method == "basic":
        auth.set_supported_methods(GstRtsp.RTSPAuthMethod.BASIC)
        auth.add_basic(GstRtspServer.RTSPAuth.make_basic(user, password), token)
    else:
        auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
        auth.add_digest(user, password, token)
    server.set_auth(auth)
    permissions = GstRtspServer.RTSPPermissions()
    for permission in ("media.factory.access", "media.factory.construct"):
        permissions.add_permission_for_role("viewer", permission, True)
    factory.set_permissions(permissions)


def refuse_to_seek(_factory: Any, media: Any) -> None:
    """A live camera does not go back to its start when another client joins."""

    def on_query(_pad: Any, probe: Any) -> Any:
        is_seeking = probe.get_query().type == Gst.QueryType.SEEKING
        return Gst.PadProbeReturn.DROP if is_seeking else Gst.PadProbeReturn.OK

    pad = media.get_element().get_by_name("pay0").get_static_pad("src")
    pad.add_probe(Gst.PadProbeType.QUERY_UPSTREAM, on_query)


def main() -> None:
    parser = argparse.ArgumentParser(description="Serves a video file as an RTSP camera.")
    parser.add_argument("file", type=Path, help="MP4 or Matroska")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=0, help="0, the default, takes any free port")
    parser.add_argument("--path", default="/camera")
    parser.add_argument("--login", metavar="USER:PASSWORD")
    parser.add_argument("--auth", choices=["basic", "digest"], default="digest")
    parser.add_argument("--shared", action="store_true", help="all clients get the same frames")
    args = parser.parse_args()
    if not args.file.is_file():
        sys.exit(f"{args.file} is not a file")

    Gst.init(None)
    factory = GstRtspServer.RTSPMediaFactory()
    factory.set_launch(launch_line(args.file))
    factory.set_shared(args.shared)
    server = GstRtspServer.RTSPServer(address=args.host, service=str(args.port))
    server.get_mount_points().add_factory(args.path, factory)
    if args.shared:
        factory.connect("media-configure", refuse_to_seek)
    if args.login:
        require_login(server, factory, args.login, args.auth)
    if not server.attach(None):
        sys.exit(f"cannot listen on port {args.port}")
    print(server.get_bound_port(), flush=True)
    GLib.MainLoop().run()


if __name__ == "__main__":
    main()
