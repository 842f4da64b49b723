//! Chooses the device of a bank on which a stream is buffered.

use crate::Take;
use crate::device::profile::DeviceSpeed;

/// How busy and how full one device of a bank is.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// The fraction of the device's time that its streams take together.
    pub stream_load: f64,
    pub free_bytes: u64,
}

/// The fraction of a device's time that buffering one stream of `rate` bytes a second takes.
pub fn stream_load(speed: DeviceSpeed, rate: f64) -> f64 {
    2.0 * rate / speed.rate + speed.latency / Take::PERIOD.as_secs_f64()
}

/// Index of the device on which to buffer a new stream: the least loaded that has `bytes` free.
pub fn least_used(devices: impl Iterator<Item = Occupancy>, bytes: u64) -> Option<usize> {
    let roomy = devices
        .enumerate()
        .filter(|(_, device)| device.free_bytes >= bytes);
    roomy
        .min_by(|(_, a), (_, b)| a.stream_load.total_cmp(&b.stream_load))
        .map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_goes_to_the_least_used_device_that_has_room() {
        let devices = [(0.5, 100), (0.1, 5), (0.3, 50)].map(|(load, free_bytes)| Occupancy {
            stream_load: load,
            free_bytes,
        });
        assert_eq!(
            [1, 10, 60, 200].map(|bytes| least_used(devices.into_iter(), bytes)),
            [Some(1), Some(2), Some(0), None]
        );
    }
}
