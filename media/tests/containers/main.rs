//! Containers, checked against ffmpeg: it makes the input, and decodes what comes out.

mod damage;
mod h26x;
mod mp4;
mod muxers;
mod support;
mod ts;
