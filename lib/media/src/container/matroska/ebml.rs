//! Writes EBML elements (RFC 8794), and names those that Matroska needs.

/// Element ids, with their length marks.
pub(super) mod id {
    pub const EBML: u32 = 0x1a45dfa3;
    pub const DOC_TYPE: u32 = 0x4282;
    pub const DOC_TYPE_VERSION: u32 = 0x4287;
    pub const DOC_TYPE_READ_VERSION: u32 = 0x4285;
    pub const VOID: u32 = 0xec;
    pub const SEGMENT: u32 = 0x18538067;

    pub const SEEK_HEAD: u32 = 0x114d9b74;
    pub const SEEK: u32 = 0x4dbb;
    pub const SEEK_ID: u32 = 0x53ab;
    pub const SEEK_POSITION: u32 = 0x53ac;

    pub const INFO: u32 = 0x1549a966;
    pub const TIMESTAMP_SCALE: u32 = 0x2ad7b1;
    pub const DURATION: u32 = 0x4489;
    pub const TITLE: u32 = 0x7ba9;
    pub const DATE_UTC: u32 = 0x4461;
    pub const MUXING_APP: u32 = 0x4d80;
    pub const WRITING_APP: u32 = 0x5741;

    pub const TRACKS: u32 = 0x1654ae6b;
    pub const TRACK_ENTRY: u32 = 0xae;
    pub const TRACK_NUMBER: u32 = 0xd7;
    pub const TRACK_UID: u32 = 0x73c5;
    pub const TRACK_TYPE: u32 = 0x83;
    pub const NAME: u32 = 0x536e;
    pub const FLAG_LACING: u32 = 0x9c;
    pub const LANGUAGE: u32 = 0x22b59c;
    pub const CODEC_ID: u32 = 0x86;
    pub const CODEC_PRIVATE: u32 = 0x63a2;
    pub const CODEC_DELAY: u32 = 0x56aa;
    pub const SEEK_PRE_ROLL: u32 = 0x56bb;
    pub const DEFAULT_DURATION: u32 = 0x23e383;
    pub const CONTENT_ENCODINGS: u32 = 0x6d80;
    pub const CONTENT_ENCODING: u32 = 0x6240;
    pub const CONTENT_COMPRESSION: u32 = 0x5034;
    pub const CONTENT_COMP_ALGO: u32 = 0x4254;
    pub const CONTENT_COMP_SETTINGS: u32 = 0x4255;
    pub const VIDEO: u32 = 0xe0;
    pub const PIXEL_WIDTH: u32 = 0xb0;
    pub const PIXEL_HEIGHT: u32 = 0xba;
    pub const DISPLAY_WIDTH: u32 = 0x54b0;
    pub const DISPLAY_HEIGHT: u32 = 0x54ba;
    pub const DISPLAY_UNIT: u32 = 0x54b2;
    pub const PROJECTION: u32 = 0x7670;
    pub const PROJECTION_POSE_ROLL: u32 = 0x7675;
    pub const AUDIO: u32 = 0xe1;
    pub const SAMPLING_FREQUENCY: u32 = 0xb5;
    pub const CHANNELS: u32 = 0x9f;

    pub const BIT_DEPTH: u32 = 0x6264;
    pub const CLUSTER: u32 = 0x1f43b675;
    pub const TIMESTAMP: u32 = 0xe7;
    pub const SIMPLE_BLOCK: u32 = 0xa3;

    pub const BLOCK_GROUP: u32 = 0xa0;
    pub const BLOCK: u32 = 0xa1;
    pub const BLOCK_DURATION: u32 = 0x9b;
    pub const REFERENCE_BLOCK: u32 = 0xfb;
    pub const CRC: u32 = 0xbf;
    pub const POSITION: u32 = 0xa7;
    pub const PREVIOUS_SIZE: u32 = 0xab;
    pub const SILENT_TRACKS: u32 = 0x5854;
    pub const CUES: u32 = 0x1c53bb6b;
    pub const CUE_POINT: u32 = 0xbb;
    pub const CUE_TIME: u32 = 0xb3;
    pub const CUE_TRACK_POSITIONS: u32 = 0xb7;
    pub const CUE_TRACK: u32 = 0xf7;
    pub const CUE_CLUSTER_POSITION: u32 = 0xf1;

    pub const CHAPTERS: u32 = 0x1043a770;
    pub const EDITION_ENTRY: u32 = 0x45b9;
    pub const CHAPTER_ATOM: u32 = 0xb6;
    pub const CHAPTER_UID: u32 = 0x73c4;
    pub const CHAPTER_TIME_START: u32 = 0x91;
    pub const CHAPTER_TIME_END: u32 = 0x92;
    pub const CHAPTER_DISPLAY: u32 = 0x80;
    pub const CHAP_STRING: u32 = 0x85;
}

/// Appends elements to a buffer.
pub(super) trait Ebml {
    /// Appends the id and size of an element, whose body the caller adds.
    fn header(&mut self, id: u32, size: usize);
    /// Appends an element with this body.
    fn bytes(&mut self, id: u32, body: &[u8]);
    /// Appends an element whose body `fill` writes. The body must be under 256 MiB.
    fn nest(&mut self, id: u32, fill: impl FnOnce(&mut Self));

    fn uint(&mut self, id: u32, value: u64) {
        let unused = (value.leading_zeros() as usize / 8).min(7);
        self.bytes(id, &value.to_be_bytes()[unused..]);
    }

    fn float(&mut self, id: u32, value: f64) {
        self.bytes(id, &value.to_be_bytes());
    }
}

impl Ebml for Vec<u8> {
    fn header(&mut self, id: u32, size: usize) {
        put_id(self, id);
        // A size of all ones means unknown, so each width holds one value fewer.
        let size = size as u64;
        let width = (1..8)
            .find(|width| size < (1 << (7 * width)) - 1)
            .unwrap_or(8);
        self.extend_from_slice(&(size | 1 << (7 * width)).to_be_bytes()[8 - width..]);
    }

    fn bytes(&mut self, id: u32, body: &[u8]) {
        self.header(id, body.len());
        self.extend_from_slice(body);
    }

    fn nest(&mut self, id: u32, fill: impl FnOnce(&mut Self)) {
        put_id(self, id);
        self.extend([0; 4]);
        let body = self.len();
        fill(self);
        let size = (self.len() - body) as u32 | 1 << 28;
        self[body - 4..body].copy_from_slice(&size.to_be_bytes());
    }
}

fn put_id(out: &mut Vec<u8>, id: u32) {
    out.extend_from_slice(&id.to_be_bytes()[id.leading_zeros() as usize / 8..]);
}

/// A `Void` element of exactly `length` bytes, which is at least 5.
pub(super) fn void(length: usize) -> Vec<u8> {
    let mut out = Vec::new();
    out.nest(id::VOID, |out| out.resize(length, 0));
    out
}
