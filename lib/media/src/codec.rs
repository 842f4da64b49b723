//! The codecs that are carried, and the numbers under which they are stored and sent.

use std::fmt;

/// How a track's frames are compressed. Each says what its track's `config` holds, if anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// The body of an `avcC` box.
    H264 = 1,
    /// The body of an `hvcC` box.
    H265 = 2,
    /// An `AudioSpecificConfig`. Frames are raw access units, without ADTS headers.
    Aac = 3,
    /// G.711 A-law.
    Alaw = 4,
    /// G.711 µ-law.
    Ulaw = 5,
    /// Each frame is a whole JPEG picture.
    Mjpeg = 6,
    /// MPEG-1 video too. The sequence header.
    Mpeg2 = 7,
    /// MPEG-4 Part 2. The headers before the first picture.
    Mpeg4 = 8,
    /// The body of a `vpcC` box, or nothing.
    Vp8 = 9,
    /// As for VP8.
    Vp9 = 10,
    /// The body of an `av1C` box.
    Av1 = 11,
    /// MPEG sound of layer 1 or 2.
    Mp2 = 12,
    Mp3 = 13,
    /// The body of a `dac3` box, or nothing.
    Ac3 = 14,
    /// The body of a `dec3` box, or nothing.
    Eac3 = 15,
    /// An `OpusHead`.
    Opus = 16,
    /// The three headers, laced as in Matroska.
    Vorbis = 17,
    /// `fLaC` and the metadata blocks.
    Flac = 18,
    /// An `ALACSpecificConfig`.
    Alac = 19,
    Dts = 20,
    /// The form of a value, in ASCII: `u8`, `s8`, `s16le`, `s24be`, `f32le` and so on.
    Pcm = 21,
    /// Any other that MP4 or MOV can hold, such as ProRes. Its whole sample entry.
    OtherVideo = 22,
    /// The same for sound, such as AMR.
    OtherSound = 23,
}

/// In the order of their numbers.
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
    pub fn from_number(number: u32) -> Option<Self> {
        NAMES
            .get((number as usize).checked_sub(1)?)
            .map(|known| known.0)
    }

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

    /// Whether its frames are made of NAL units.
    pub fn is_h26x(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES[*self as usize - 1].1)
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
