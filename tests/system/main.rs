//! Tests of the whole product: the real binary, real sockets and disks, ffmpeg and GStreamer.

mod admission;
mod api;
mod bad_input;
mod cameras;
mod cluster;
mod commands;
mod measuring;
mod playback;
mod support;
