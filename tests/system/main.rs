//! Tests of the whole product: the real binary, real sockets and disks, ffmpeg and GStreamer.

mod api;
mod bad_input;
mod cameras;
mod cluster;
mod commands;
mod support;
