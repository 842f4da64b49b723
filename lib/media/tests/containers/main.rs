//! Containers, checked against ffmpeg: it makes the input, and decodes what comes out.

mod codecs;
mod damage;
mod h26x;
mod matroska;
mod mp4;
mod muxers;
mod support;
mod ts;
