//! Tests of the whole product: the real binary, real sockets and disks, ffmpeg and GStreamer.

mod admission;
mod api;
mod archive;
mod bad_input;
mod banks;
mod cameras;
mod changes;
mod cluster;
mod commands;
mod console;
mod drives;
mod evidence;
mod files;
mod gateways;
mod measuring;
mod monitoring;
mod onvif;
mod playback;
mod players;
mod recovery;
mod redundancy;
mod retention;
#[cfg(feature = "etcd")]
mod schedulers;
mod support;
mod time;
mod viewing;
