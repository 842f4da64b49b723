//! Gathers the pixels that differ from the background into connected blobs, and those into boxes.

use stagger_tracking::geometry::Rect;

/// The mark of a pixel that differs at least a little from the background.
pub const FAINT: u8 = 1;
/// The mark of a pixel that differs clearly from the background.
pub const STRONG: u8 = 2;
/// The least fraction of the image that an object covers, at a sensitivity of 1.
const MIN_AREA_FRACTION: f64 = 0.0007;
/// Gaps of up to this many pixels on either side are closed, horizontally and vertically.
const CLOSING_RADIUS: [usize; 2] = [1, 2];

/// A group of pixels that differ from the background.
#[derive(Clone, Debug)]
pub struct Blob {
    /// The top left pixel, and the one just beyond the bottom right.
    pub corners: [[usize; 2]; 2],
    /// The blob's pixels, row by row.
    spans: Vec<RowSpan>,
    /// How many of the pixels are marked [`STRONG`].
    strong_pixels: usize,
}

/// Adjacent pixels of one row, from column `left` up to but not including `right`.
#[derive(Clone, Copy, Debug)]
struct RowSpan {
    row: usize,
    left: usize,
    right: usize,
}

/// Finds blobs in images of one size, reusing its buffers.
pub struct BlobFinder {
    /// The image's width and height, in pixels.
    size: [usize; 2],
    /// The size of the smallest blob that counts.
    min_pixels: usize,
    /// For each pixel, 1 if it belongs to a blob, and else 0.
    foreground: Vec<u8>,
    scratch: Vec<u8>,
}

impl Blob {
    fn pixels(&self) -> usize {
        self.spans.iter().map(|span| span.right - span.left).sum()
    }

    fn absorb(&mut self, other: Self) {
        let [low, high] = self.corners;
        let [other_low, other_high] = other.corners;
        self.corners = [
            [0, 1].map(|axis| low[axis].min(other_low[axis])),
            [0, 1].map(|axis| high[axis].max(other_high[axis])),
        ];
        self.spans.extend(other.spans);
        self.strong_pixels += other.strong_pixels;
    }

    /// Whether two blobs are parts of one object. One that a sign or a belt cuts in two has its
    /// parts one above the other.
    fn is_same_object(&self, other: &Self) -> bool {
        let [low, high] = self.corners;
        let [other_low, other_high] = other.corners;
        let across = high[0]
            .min(other_high[0])
            .saturating_sub(low[0].max(other_low[0]));
        let gap = low[1].max(other_low[1]) as f64 - high[1].min(other_high[1]) as f64;
        let height = (high[1].max(other_high[1]) - low[1].min(other_low[1])) as f64;
        let narrower = (high[0] - low[0]).min(other_high[0] - other_low[0]);
        let wider = (high[0] - low[0]).max(other_high[0] - other_low[0]);
        let is_upright = |blob: &Self| {
            blob.corners[1][1] - blob.corners[0][1] > 2 * (blob.corners[1][0] - blob.corners[0][0])
        };
        across * 10 > narrower * 6
            && gap < 0.2 * height
            && height < 4.0 * wider as f64
            && !(is_upright(self) && is_upright(other))
    }
}

impl BlobFinder {
    pub fn new(size: [usize; 2], sensitivity: f64) -> Self {
        let count = size[0] * size[1];
        Self {
            size,
            min_pixels: ((count as f64 * MIN_AREA_FRACTION / sensitivity) as usize).max(6),
            foreground: vec![0; count],
            scratch: vec![0; count],
        }
    }

    /// Erodes or dilates: combines each pixel with its neighbours within `radius`, horizontally and
    /// then vertically.
    fn morph(&mut self, radius: [usize; 2], combine: impl Fn(u8, u8) -> u8) {
        for (stride, radius) in [1, self.size[0]].into_iter().zip(radius) {
            for _ in 0..radius {
                self.scratch.copy_from_slice(&self.foreground);
                // Horizontally this goes row by row, so that one edge of the image does not touch
                // the other.
                let piece = if stride == 1 {
                    self.size[0]
                } else {
                    self.foreground.len()
                };
                for (foreground, before) in self
                    .foreground
                    .chunks_mut(piece)
                    .zip(self.scratch.chunks(piece))
                {
                    for (own, &other) in foreground[stride..].iter_mut().zip(before) {
                        *own = combine(*own, other);
                    }
                    for (own, &other) in foreground.iter_mut().zip(&before[stride..]) {
                        *own = combine(*own, other);
                    }
                }
            }
        }
    }

    /// The blobs among `marks` that are large enough, and differ clearly enough.
    pub fn find(&mut self, marks: &[u8]) -> Vec<Blob> {
        let width = self.size[0];
        for (foreground, mark) in self.foreground.iter_mut().zip(marks) {
            *foreground = mark & FAINT;
        }
        // Specks and thin lines are removed first, or closing would join them up.
        self.morph([0, 1], |a, b| a & b);
        self.morph([CLOSING_RADIUS[0], CLOSING_RADIUS[1] + 1], |a, b| a | b);
        self.morph([CLOSING_RADIUS[0] + 1, CLOSING_RADIUS[1]], |a, b| a & b);
        self.morph([1, 0], |a, b| a | b);
        let mut blobs = Vec::<Blob>::new();
        let mut stack = Vec::new();
        self.scratch.copy_from_slice(&self.foreground);
        for row in 0..self.size[1] {
            while let Some(column) = self.scratch[row * width..][..width]
                .iter()
                .position(|&foreground| foreground != 0)
            {
                let blob = self.flood_fill(row, column, marks, &mut stack);
                if blob.pixels() * 4 >= self.min_pixels && blob.strong_pixels * 5 >= blob.pixels() {
                    match blobs.iter_mut().find(|other| other.is_same_object(&blob)) {
                        Some(other) => other.absorb(blob),
                        None => blobs.push(blob),
                    }
                }
            }
        }
        blobs.retain(|blob| blob.pixels() >= self.min_pixels);
        blobs
    }

    /// Removes from `scratch` the blob that has the given pixel, and returns it. `stack` is only
    /// for reusing its memory.
    fn flood_fill(
        &mut self,
        row: usize,
        column: usize,
        marks: &[u8],
        stack: &mut Vec<[usize; 2]>,
    ) -> Blob {
        let [width, height] = self.size;
        let mut blob = Blob {
            corners: [[column, row], [column, row]],
            spans: Vec::new(),
            strong_pixels: 0,
        };
        stack.push([row, column]);
        while let Some([row, column]) = stack.pop() {
            let line = &mut self.scratch[row * width..][..width];
            if line[column] == 0 {
                continue;
            }
            let left = line[..column]
                .iter()
                .rposition(|&foreground| foreground == 0)
                .map_or(0, |index| index + 1);
            let right = line[column..]
                .iter()
                .position(|&foreground| foreground == 0)
                .map_or(width, |index| column + index);
            line[left..right].fill(0);
            let strong_pixels = marks[row * width..][left..right]
                .iter()
                .filter(|&mark| mark & STRONG != 0)
                .count();
            blob.absorb(Blob {
                corners: [[left, row], [right, row + 1]],
                spans: vec![RowSpan { row, left, right }],
                strong_pixels,
            });

            for neighbour in [row.wrapping_sub(1), row + 1] {
                if neighbour >= height {
                    continue;
                }
                let line = &self.scratch[neighbour * width..][..width];
                let starts = (left..right)
                    .filter(|&index| line[index] != 0 && (index == left || line[index - 1] == 0));
                stack.extend(starts.map(|index| [neighbour, index]));
            }
        }
        blob
    }

    /// How sharp a blob's left and right edges are, in the image whose brightness `value` gives.
    pub fn edge_contrast(&self, blob: &Blob, value: impl Fn(usize) -> f32) -> f32 {
        let width = self.size[0];
        let step = |row: usize, edge: usize| {
            (value(row * width + edge.saturating_sub(2))
                - value(row * width + (edge + 1).min(width - 1)))
            .abs()
        };
        blob.spans
            .iter()
            .map(|span| step(span.row, span.left) + step(span.row, span.right))
            .sum()
    }

    /// A blob's boxes. It is cut between things that stand side by side, and what is thin at its
    /// sides, such as a shadow, is trimmed.
    pub fn split(&self, blob: &Blob) -> Vec<Rect> {
        let [[left, top], [right, bottom]] = blob.corners;
        let mut columns = vec![0; right - left];
        for span in &blob.spans {
            for count in &mut columns[span.left - left..span.right - left] {
                *count += 1;
            }
        }
        let tallest = columns.iter().copied().max().unwrap_or(0);
        let mut cuts = vec![0];
        let mut peak = 0;
        let mut valley = None::<usize>;
        for (index, &count) in columns.iter().enumerate() {
            let is_deep = |low: usize| {
                columns[low] * 100 < peak.min(count) * 55 && peak.min(count) * 2 > tallest
            };
            if let Some(low) =
                valley.filter(|&low| is_deep(low) && (right - left) * 10 < (bottom - top) * 16)
            {
                cuts.push(low);
                peak = count;
                valley = None;
            } else if count >= peak {
                peak = count;
                valley = None;
            } else if valley.is_none_or(|low| count < columns[low]) {
                valley = Some(index);
            }
        }
        cuts.push(columns.len());
        let part = |ends: &[usize]| {
            let highest = columns[ends[0]..ends[1]].iter().max()?;
            let mut thick = (ends[0]..ends[1])
                .filter(|&index| columns[index] * 100 >= highest * 12)
                .map(|index| left + index);
            let from = thick.next()?;
            let to = thick.next_back().unwrap_or(from) + 1;
            let rows = || {
                blob.spans
                    .iter()
                    .filter(|span| {
                        span.right.min(to).saturating_sub(span.left.max(from)) * 6 >= to - from
                    })
                    .map(|span| span.row)
            };
            let [width, height] = self.size.map(|side| side as f64);
            let top = rows().min()?;
            let bottom = rows().max()? + 1;
            Some(Rect::new(
                from as f64 / width,
                top as f64 / height,
                (to - from) as f64 / width,
                (bottom - top) as f64 / height,
            ))
        };
        cuts.windows(2).filter_map(part).collect()
    }
}
