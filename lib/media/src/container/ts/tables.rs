//! Reads and builds the tables that list a stream's programs (PAT) and a program's tracks (PMT).

use std::collections::BTreeMap;

use bytes::BufMut;
use crc::{CRC_32_MPEG_2, Crc};

use super::packets::Packet;
use crate::{Codec, Track};

pub(super) const PAT_PID: u16 = 0;
// Table ids.
const PAT: u8 = 0;
const PMT: u8 = 2;
const MAX_SECTION_BYTES: usize = 1024;
static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_MPEG_2);

/// Values of `stream_type`. The first that is listed for a codec is the one that is written.
const STREAM_TYPES: [(u8, Codec); 12] = [
    (0x1b, Codec::H264),
    (0x24, Codec::H265),
    (0x02, Codec::Mpeg2),
    (0x01, Codec::Mpeg2),
    (0x10, Codec::Mpeg4),
    (0x0f, Codec::Aac),
    (LATM, Codec::Aac),
    (0x03, Codec::Mp3),
    (0x04, Codec::Mp3),
    (0x03, Codec::Mp2),
    (0x81, Codec::Ac3),
    (0x87, Codec::Eac3),
];
const LATM: u8 = 0x11;
/// The stream type of a track whose descriptors say what it is.
const PRIVATE: u8 = 0x06;
// Descriptor tags.
const DVB_AC3: u8 = 0x6a;
const DVB_EAC3: u8 = 0x7a;
const REGISTRATION: u8 = 0x05;
const EXTENSION: u8 = 0x7f;

/// One elementary stream in a program map.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct StreamEntry {
    pub pid: u16,
    stream_type: u8,
    /// `None` if the stream's format is not supported.
    pub codec: Option<Codec>,
    /// The channel count of Opus, whose frames do not state it.
    pub channels: u8,
}

impl StreamEntry {
    /// The entry for `track`, or `None` if MPEG-TS has no way to carry it.
    pub fn of(pid: u16, track: &Track) -> Option<Self> {
        let (stream_type, channels) = match track.codec {
            Codec::Opus if track.channels <= 2 => (PRIVATE, track.channels),
            codec => {
                let &(stream_type, _) = STREAM_TYPES.iter().find(|&&(_, known)| known == codec)?;
                (stream_type, 0)
            }
        };
        Some(Self {
            pid,
            stream_type,
            codec: Some(track.codec),
            channels,
        })
    }

    fn read(pid: u16, stream_type: u8, mut descriptors: &[u8]) -> Self {
        let codec = STREAM_TYPES
            .iter()
            .find(|&&(known, _)| known == stream_type)
            .map(|&(_, codec)| codec);
        let mut entry = Self {
            pid,
            stream_type,
            codec,
            channels: 2,
        };
        while let [tag, length, rest @ ..] = descriptors
            && let Some((body, rest)) = rest.split_at_checked((*length).into())
        {
            match (*tag, body) {
                (DVB_AC3, _) | (REGISTRATION, b"AC-3") => {
                    entry.codec = entry.codec.or(Some(Codec::Ac3))
                }
                (DVB_EAC3, _) | (REGISTRATION, b"EAC3") => {
                    entry.codec = entry.codec.or(Some(Codec::Eac3))
                }
                (REGISTRATION, b"Opus") => entry.codec = Some(Codec::Opus),
                (EXTENSION, &[0x80, channels]) => entry.channels = channels,
                _ => {}
            }
            descriptors = rest;
        }
        entry
            .codec
            .take_if(|codec| *codec == Codec::Opus && !matches!(entry.channels, 1 | 2));
        entry
    }

    fn descriptors(self) -> Vec<u8> {
        match self.codec {
            Some(Codec::Opus) => [
                &[REGISTRATION, 4][..],
                b"Opus",
                &[EXTENSION, 2, 0x80, self.channels],
            ]
            .concat(),
            _ => Vec::new(),
        }
    }

    pub fn with_pid(self, pid: u16) -> Self {
        Self { pid, ..self }
    }

    pub fn is_latm(self) -> bool {
        self.stream_type == LATM
    }

    /// What to call the stream's format in a warning.
    pub fn format_name(self) -> String {
        match self.stream_type {
            PRIVATE => "subtitles or private data".into(),
            other => format!("stream type {other:#04x}"),
        }
    }
}

/// Where a program's map is sent.
struct ProgramMap {
    pid: u16,
    is_read: bool,
}

/// Reads the tables, and follows one program: the first that is seen to have a supported track. The
/// reader owns it. A damaged table is ignored.
#[derive(Default)]
pub(super) struct Programs {
    /// The map of each program, by program number.
    maps: BTreeMap<u16, ProgramMap>,
    /// The number of the program that is followed.
    chosen: Option<u16>,
    /// The start of an unfinished section, by PID.
    sections: BTreeMap<u16, Vec<u8>>,
}

impl Programs {
    pub fn carries_tables(&self, pid: u16) -> bool {
        pid == PAT_PID || self.maps.values().any(|map| map.pid == pid)
    }

    /// The number of programs in the stream.
    pub fn count(&self) -> usize {
        self.maps.len()
    }

    /// Returns the program's tracks if this packet completes its map. When no program turns out to
    /// have a supported track, it returns those of the last.
    pub fn push(&mut self, packet: &Packet) -> Option<Vec<StreamEntry>> {
        let pid = packet.pid();
        let mut ending = packet.payload();
        let mut starting = &[][..];
        if packet.starts_unit() {
            let (&pointer, rest) = ending.split_first()?;
            (ending, starting) = rest.split_at_checked(pointer.into())?;
        }
        let ended = self.sections.remove(&pid).and_then(|mut section| {
            section.extend_from_slice(ending);
            self.read_sections(pid, &section)
        });
        if packet.starts_unit() {
            self.sections.remove(&pid);
        }
        self.read_sections(pid, starting).or(ended)
    }

    fn read_sections(&mut self, pid: u16, mut data: &[u8]) -> Option<Vec<StreamEntry>> {
        let mut found = None;
        while data.first().is_some_and(|&table| table != 0xff) {
            let length = data
                .get(1..3)
                .map_or(MAX_SECTION_BYTES, |bytes| 3 + length_field(bytes));
            let Some(section) = data.split_off(..length) else {
                if length <= MAX_SECTION_BYTES {
                    self.sections.insert(pid, data.to_vec());
                }
                break;
            };
            found = self.read_section(pid, section).or(found);
        }
        found
    }

    fn read_section(&mut self, pid: u16, section: &[u8]) -> Option<Vec<StreamEntry>> {
        let body = section.get(8..section.len().checked_sub(4)?)?;
        let is_current = section[5] & 1 == 1;
        if !is_current || CRC.checksum(section) != 0 {
            return None;
        }
        match (section[0], pid) {
            (PAT, PAT_PID) => {
                self.read_pat(body);
                None
            }
            (PMT, _) => self.read_pmt(u16::from_be_bytes([section[3], section[4]]), body),
            _ => None,
        }
    }

    fn read_pat(&mut self, body: &[u8]) {
        let old = std::mem::take(&mut self.maps);
        for row in body.chunks_exact(4) {
            // Number 0 points at information about the network, not at a program.
            let number = u16::from_be_bytes([row[0], row[1]]);
            if number != 0 {
                let is_read = old.get(&number).is_some_and(|map| map.is_read);
                let pid = pid_field(&row[2..]);
                self.maps.insert(number, ProgramMap { pid, is_read });
            }
        }
        self.chosen = self.chosen.filter(|number| self.maps.contains_key(number));
    }

    fn read_pmt(&mut self, number: u16, body: &[u8]) -> Option<Vec<StreamEntry>> {
        self.maps.get_mut(&number)?.is_read = true;
        let mut rest = body.get(4 + length_field(body.get(2..4)?)..)?;
        let mut entries = Vec::new();
        while let Some(row) = rest.get(..5) {
            let (descriptors, after) =
                rest[5..].split_at(length_field(&row[3..]).min(rest.len() - 5));
            entries.push(StreamEntry::read(pid_field(&row[1..]), row[0], descriptors));
            rest = after;
        }
        if entries.iter().any(|entry| entry.codec.is_some()) {
            self.chosen.get_or_insert(number);
        }
        let is_ours = match self.chosen {
            Some(chosen) => chosen == number,
            None => self.maps.values().all(|map| map.is_read),
        };
        is_ours.then_some(entries)
    }
}

fn length_field(bytes: &[u8]) -> usize {
    usize::from(u16::from_be_bytes([bytes[0], bytes[1]]) & 0xfff)
}

fn pid_field(bytes: &[u8]) -> u16 {
    u16::from_be_bytes([bytes[0], bytes[1]]) & 0x1fff
}

/// The payload of a PAT packet that lists one program.
pub(super) fn pat(pmt_pid: u16) -> Vec<u8> {
    let mut body = vec![0, 1];
    body.put_u16(0xe000 | pmt_pid);
    section(PAT, 0, &body)
}

/// The payload of the PMT packet for the one program that [`pat`] lists.
pub(super) fn pmt(
    version: u8,
    pcr_pid: u16,
    entries: impl Iterator<Item = StreamEntry>,
) -> Vec<u8> {
    const NO_DESCRIPTORS: u16 = 0xf000;
    let mut body = Vec::new();
    body.put_u16(0xe000 | pcr_pid);
    body.put_u16(NO_DESCRIPTORS);
    for entry in entries {
        body.put_u8(entry.stream_type);
        body.put_u16(0xe000 | entry.pid);
        let descriptors = entry.descriptors();
        body.put_u16(NO_DESCRIPTORS | descriptors.len() as u16);
        body.put_slice(&descriptors);
    }
    section(PMT, version, &body)
}

fn section(table: u8, version: u8, body: &[u8]) -> Vec<u8> {
    // The first byte points at the section, which follows it directly.
    let mut out = vec![0, table];
    out.put_u16(0xb000 | (body.len() as u16 + 9));
    out.put_u16(1); // The number of the stream, or of the program.
    out.put_slice(&[0xc1 | (version & 31) << 1, 0, 0]);
    out.put_slice(body);
    out.put_u32(CRC.checksum(&out[1..]));
    out
}
