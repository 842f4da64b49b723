//! The codecs that are carried, and the numbers under which they are stored and sent.

use std::fmt;

/// How a track's frames are compressed. Each variant says what
/// [`Track::config`](crate::Track::config) holds for it; where it says nothing, `config` is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// H.264 (AVC). `config` is the body of an `avcC` box.
    H264 = 1,
    /// H.265 (HEVC). `config` is the body of an `hvcC` box.
    H265 = 2,
    /// AAC. `config` is an `AudioSpecificConfig`. Frames are raw access units, without ADTS
    /// headers.
    Aac = 3,
    /// G.711 A-law.
    Alaw = 4,
    /// G.711 µ-law.
    Ulaw = 5,
    /// Motion JPEG. Each frame is a whole JPEG image.
    Mjpeg = 6,
    /// MPEG-2 or MPEG-1 video. `config` is the sequence header.
    Mpeg2 = 7,
    /// MPEG-4 Part 2. `config` is the headers before the first frame.
    Mpeg4 = 8,
    /// VP8. `config` is the body of a `vpcC` box, or empty.
    Vp8 = 9,
    /// VP9. `config` is the body of a `vpcC` box, or empty.
    Vp9 = 10,
    /// AV1. `config` is the body of an `av1C` box.
    Av1 = 11,
    /// MPEG audio, layer 1 or 2.
    Mp2 = 12,
    /// MPEG audio, layer 3.
    Mp3 = 13,
    /// AC-3. `config` is the body of a `dac3` box, or empty.
    Ac3 = 14,
    /// E-AC-3. `config` is the body of a `dec3` box, or empty.
    Eac3 = 15,
    /// Opus. `config` is an `OpusHead`.
    Opus = 16,
    /// Vorbis. `config` is the three headers, laced as in Matroska.
    Vorbis = 17,
    /// FLAC. `config` is `fLaC` and the metadata blocks.
    Flac = 18,
    /// Apple Lossless. `config` is an `ALACSpecificConfig`.
    Alac = 19,
    /// DTS audio.
    Dts = 20,
    /// Uncompressed audio. `config` is the sample format in ASCII: `u8`, `s8`, `s16le`, `s24be`,
    /// `f32le` and so on.
    Pcm = 21,
    /// Any other video that MP4 or MOV can hold, such as ProRes. `config` is its whole sample
    /// entry.
    OtherVideo = 22,
    /// Any other audio that MP4 or MOV can hold, such as AMR. `config` is its whole sample entry.
    OtherSound = 23,
}

/// Each codec with its display name, in the order of their numbers.
const NAMES: [(Codec, &str); 23] = [
    (Codec::H264, "H.264"),
    (Codec::H265, "H.265"),
    (Codec::Aac, "AAC"),
    (Codec::Alaw, "G.711 A-law"),
    (Codec::Ulaw, "G.711 µ-law"),
    (Codec::Mjpeg, "MJPEG"),
    (Codec::Mpeg2, "MPEG-2"),
    (Codec::Mpeg4, "MPEG-4"),
    (Codec::Vp8, "VP8"),
    (Codec::Vp9, "VP9"),
    (Codec::Av1, "AV1"),
    (Codec::Mp2, "MP2"),
    (Codec::Mp3, "MP3"),
    (Codec::Ac3, "AC-3"),
    (Codec::Eac3, "E-AC-3"),
    (Codec::Opus, "Opus"),
    (Codec::Vorbis, "Vorbis"),
    (Codec::Flac, "FLAC"),
    (Codec::Alac, "ALAC"),
    (Codec::Dts, "DTS"),
    (Codec::Pcm, "PCM"),
    (Codec::OtherVideo, "video"),
    (Codec::OtherSound, "sound"),
];

impl Codec {
    /// The codec with this [`number`](Self::number), or `None` if this build knows no such codec.
    pub fn from_number(number: u32) -> Option<Self> {
        NAMES
            .get((number as usize).checked_sub(1)?)
            .map(|&(codec, _)| codec)
    }

    /// The stable number under which the codec is stored in blocks and sent over gRPC.
    pub fn number(self) -> u32 {
        self as u32
    }

    pub fn is_video(self) -> bool {
        use Codec::*;
        matches!(
            self,
            H264 | H265 | Mjpeg | Mpeg2 | Mpeg4 | Vp8 | Vp9 | Av1 | OtherVideo
        )
    }

    /// Whether the codec is H.264 or H.265, whose frames are made of NAL units.
    pub fn is_h26x(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, name) = NAMES[*self as usize - 1];
        f.write_str(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_gives_its_codec_back() {
        assert!(
            NAMES
                .iter()
                .all(|&(codec, _)| Codec::from_number(codec.number()) == Some(codec))
        );
        assert_eq!([0, 24].map(Codec::from_number), [None, None]);
    }
}
