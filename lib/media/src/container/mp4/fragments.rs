//! Adds the samples of a movie fragment (`moof`) to the index.

use mp4_atom::{Atom, Tfdt, Tfhd, Trex, Trun};

use super::index::{Budget, TrackIndex, description_index, forward_duration};
use super::{Sample, boxes};
use crate::Error;
use crate::ticks::MAX_TICKS;

const SAMPLE_IS_NON_SYNC: u32 = 1 << 16;

/// Each track's `trex` box, which has the defaults for its fragments.
pub(super) fn defaults(moov: &[u8]) -> Vec<Trex> {
    let mvex = boxes::find(moov, &[b"mvex"]).unwrap_or_default();
    let all = boxes::all(mvex, b"trex").filter_map(|mut body| Trex::decode_body(&mut body).ok());
    all.take(u8::MAX.into()).collect()
}

/// Reads the fragment that starts at `moof_start`, up to the first sample that the file lacks.
pub(super) fn read(
    moof: &[u8],
    moof_start: u64,
    defaults: &[Trex],
    tracks: &mut [TrackIndex],
    budget: &mut Budget,
) -> Result<(), Error> {
    // Where no offset is given, data follows that of the run before, even of a skipped track.
    let mut offset = moof_start;
    for traf in boxes::all(moof, b"traf") {
        let Some(tfhd) = boxes::decode::<Tfhd>(traf) else {
            budget.overrun = true;
            continue;
        };
        let trex = defaults.iter().find(|trex| trex.track_id == tfhd.track_id);
        let trex = trex.cloned().unwrap_or_default();
        let mut track = tracks
            .iter_mut()
            .find(|track| track.number == tfhd.track_id);
        if let (Some(track), Some(tfdt)) = (&mut track, boxes::decode::<Tfdt>(traf)) {
            let stated = tfdt.base_media_decode_time.min(MAX_TICKS as u64) as i64;
            // A clock that restarts, as in joined recordings, must not take the track backwards.
            if track.samples.last().is_none_or(|last| stated > last.dts) {
                track.next_dts = stated;
            }
        }
        let description = description_index(
            tfhd.sample_description_index
                .unwrap_or(trex.default_sample_description_index),
        );
        let implied_base = if tfhd.default_base_is_moof {
            moof_start
        } else {
            offset
        };
        let base = tfhd.base_data_offset.unwrap_or(implied_base);
        offset = base;
        'runs: for mut body in boxes::all(traf, b"trun") {
            let Ok(trun) = Trun::decode_body(&mut body) else {
                budget.overrun = true;
                break;
            };
            if let Some(from_base) = trun.data_offset {
                offset = base.saturating_add_signed(from_base.into());
            }
            for entry in &trun.samples {
                let size = entry.size.or(tfhd.default_sample_size);
                let size = size.unwrap_or(trex.default_sample_size);
                if !budget.admit(offset, size) {
                    break 'runs;
                }
                if let Some(track) = &mut track {
                    let duration = entry.duration.or(tfhd.default_sample_duration);
                    let duration =
                        forward_duration(duration.unwrap_or(trex.default_sample_duration));
                    let flags = entry.flags.or(tfhd.default_sample_flags);
                    let key = flags.unwrap_or(trex.default_sample_flags) & SAMPLE_IS_NON_SYNC == 0;
                    let dts = track.next_dts;
                    let pts = dts + i64::from(entry.cts.unwrap_or(0) as i32);
                    let sample = Sample {
                        offset,
                        dts,
                        pts,
                        size,
                        duration,
                        description,
                        key,
                        hidden: false,
                    };
                    track.push(sample, budget)?;
                }
                offset += u64::from(size);
            }
        }
    }
    Ok(())
}
