//! The tables of ITU-T T.81 annex K, which RTP takes for granted.

/// The luminance quantization table.
#[rustfmt::skip]
const LUMINANCE: [[u8; 8]; 8] = [
    [16, 11, 10, 16, 24, 40, 51, 61],
    [12, 12, 14, 19, 26, 58, 60, 55],
    [14, 13, 16, 24, 40, 57, 69, 56],
    [14, 17, 22, 29, 51, 87, 80, 62],
    [18, 22, 37, 56, 68, 109, 103, 77],
    [24, 35, 55, 64, 81, 104, 113, 92],
    [49, 64, 78, 87, 103, 121, 120, 101],
    [72, 92, 95, 98, 112, 100, 103, 99],
];
/// The top left corner of the chrominance quantization table. All other entries are 99.
const CHROMINANCE: [[u8; 4]; 4] = [
    [17, 18, 24, 47],
    [18, 21, 26, 66],
    [24, 26, 56, 99],
    [47, 66, 99, 99],
];

/// The luminance and chrominance tables for a quality from 1 to 99, in zigzag order.
pub(super) fn quantizers(quality: u8) -> Vec<u8> {
    let quality = u32::from(quality.clamp(1, 99));
    let percent = if quality < 50 {
        5000 / quality
    } else {
        200 - 2 * quality
    };
    let mut zigzag: Vec<_> = (0..64).map(|index| (index / 8, index % 8)).collect();
    zigzag.sort_by_key(|&(row, column)| {
        (
            row + column,
            if (row + column) % 2 == 1 { row } else { column },
        )
    });
    let luminance = zigzag.iter().map(|&(row, column)| LUMINANCE[row][column]);
    let chrominance = zigzag.iter().map(|&(row, column)| {
        if row.max(column) < 4 {
            CHROMINANCE[row][column]
        } else {
            99
        }
    });
    luminance
        .chain(chrominance)
        .map(|value| ((u32::from(value) * percent + 50) / 100).clamp(1, 255) as u8)
        .collect()
}

/// The body of a DHT segment that defines all four Huffman tables.
pub(super) fn huffman() -> Vec<u8> {
    let dc_symbols: Vec<u8> = (0..12).collect();
    // The symbols that have the longest codes follow in rising order.
    let ac_symbols = |frequent: &[u8]| {
        let rare =
            (0..=0xff).filter(|symbol| matches!(symbol & 15, 1..=10) && !frequent.contains(symbol));
        frequent.iter().copied().chain(rare).collect::<Vec<u8>>()
    };
    let luminance = ac_symbols(&[
        0x01, 0x02, 0x03, 0x00, 0x04, 0x11, 0x05, 0x12, 0x21, 0x31, 0x41, 0x06, 0x13, 0x51, 0x61,
        0x07, 0x22, 0x71, 0x14, 0x32, 0x81, 0x91, 0xa1, 0x08, 0x23, 0x42, 0xb1, 0xc1, 0x15, 0x52,
        0xd1, 0xf0, 0x24, 0x33, 0x62, 0x72, 0x82,
    ]);
    let chrominance = ac_symbols(&[
        0x00, 0x01, 0x02, 0x03, 0x11, 0x04, 0x05, 0x21, 0x31, 0x06, 0x12, 0x41, 0x51, 0x07, 0x61,
        0x71, 0x13, 0x22, 0x32, 0x81, 0x08, 0x14, 0x42, 0x91, 0xa1, 0xb1, 0xc1, 0x09, 0x23, 0x33,
        0x52, 0xf0, 0x15, 0x62, 0x72, 0xd1, 0x0a, 0x16, 0x24, 0x34, 0xe1, 0x25, 0xf1,
    ]);
    // Each is its class and number, how many codes there are of each length, and the symbols.
    [
        &[0x00, 0, 1, 5, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0],
        &dc_symbols[..],
        &[0x10, 0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125],
        &luminance,
        &[0x01, 0, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0],
        &dc_symbols,
        &[0x11, 0, 2, 1, 2, 4, 4, 3, 4, 7, 5, 4, 4, 0, 1, 2, 119],
        &chrominance,
    ]
    .concat()
}
