//! Gathers the pixels that differ into boxes.

use stagger_tracking::geometry::Rect;

/// A pixel differs a little, or clearly.
pub const FAINT: u8 = 1;
pub const STRONG: u8 = 2;
/// The least part of the picture that an object covers.
const SMALLEST: f64 = 0.0007;
/// Gaps up to so many pixels on either side are closed, across and down.
const CLOSING: [usize; 2] = [1, 2];

#[derive(Clone, Debug)]
pub struct Blob {
    /// The second is just beyond it.
    pub corners: [[usize; 2]; 2],
    /// Its rows' stretches, as row, left and right.
    runs: Vec<[usize; 3]>,
    strong: usize,
}

pub struct Blobs {
    size: [usize; 2],
    smallest: usize,
    solid: Vec<u8>,
    scratch: Vec<u8>,
}

impl Blob {
    fn pixels(&self) -> usize {
        self.runs.iter().map(|[_, left, right]| right - left).sum()
    }

    fn absorb(&mut self, other: Self) {
        let ([low, high], [least, most]) = (self.corners, other.corners);
        self.corners = [
            [0, 1].map(|axis| low[axis].min(least[axis])),
            [0, 1].map(|axis| high[axis].max(most[axis])),
        ];
        self.runs.extend(other.runs);
        self.strong += other.strong;
    }

    /// One that is cut in two by a sign or a belt has its parts one above the other.
    fn is_part_with(&self, other: &Self) -> bool {
        let ([low, high], [least, most]) = (self.corners, other.corners);
        let across = high[0].min(most[0]).saturating_sub(low[0].max(least[0]));
        let (gap, height) = (
            low[1].max(least[1]) as f64 - high[1].min(most[1]) as f64,
            (high[1].max(most[1]) - low[1].min(least[1])) as f64,
        );
        let (narrower, wider) = (
            (high[0] - low[0]).min(most[0] - least[0]),
            (high[0] - low[0]).max(most[0] - least[0]),
        );
        let is_whole = |blob: &Self| {
            blob.corners[1][1] - blob.corners[0][1] > 2 * (blob.corners[1][0] - blob.corners[0][0])
        };
        across * 10 > narrower * 6
            && gap < 0.2 * height
            && height < 4.0 * wider as f64
            && !(is_whole(self) && is_whole(other))
    }
}

impl Blobs {
    pub fn new(size: [usize; 2], sensitivity: f64) -> Self {
        let count = size[0] * size[1];
        Self {
            size,
            smallest: ((count as f64 * SMALLEST / sensitivity) as usize).max(6),
            solid: vec![0; count],
            scratch: vec![0; count],
        }
    }

    /// Combines each pixel with its neighbours within `reach`, across and then down.
    fn spread(&mut self, reach: [usize; 2], combine: impl Fn(u8, u8) -> u8) {
        for (stride, reach) in [1, self.size[0]].into_iter().zip(reach) {
            for _ in 0..reach {
                self.scratch.copy_from_slice(&self.solid);
                // Across, row by row, so that one edge of the picture does not touch the other.
                let piece = if stride == 1 {
                    self.size[0]
                } else {
                    self.solid.len()
                };
                for (solid, before) in self.solid.chunks_mut(piece).zip(self.scratch.chunks(piece))
                {
                    solid[stride..]
                        .iter_mut()
                        .zip(before)
                        .for_each(|(own, &other)| *own = combine(*own, other));
                    solid
                        .iter_mut()
                        .zip(&before[stride..])
                        .for_each(|(own, &other)| *own = combine(*own, other));
                }
            }
        }
    }

    pub fn find(&mut self, marks: &[u8]) -> Vec<Blob> {
        let width = self.size[0];
        self.solid
            .iter_mut()
            .zip(marks)
            .for_each(|(solid, mark)| *solid = mark & FAINT);
        // Specks and thin lines go first, or closing would join them up.
        self.spread([0, 1], |a, b| a & b);
        self.spread([CLOSING[0], CLOSING[1] + 1], |a, b| a | b);
        self.spread([CLOSING[0] + 1, CLOSING[1]], |a, b| a & b);
        self.spread([1, 0], |a, b| a | b);
        let (mut blobs, mut waiting) = (Vec::<Blob>::new(), Vec::new());
        self.scratch.copy_from_slice(&self.solid);
        for row in 0..self.size[1] {
            while let Some(column) = self.scratch[row * width..][..width]
                .iter()
                .position(|&solid| solid != 0)
            {
                let mut blob = Blob {
                    corners: [[column, row], [column, row]],
                    runs: Vec::new(),
                    strong: 0,
                };
                waiting.push([row, column]);
                while let Some([row, column]) = waiting.pop() {
                    let line = &mut self.scratch[row * width..][..width];
                    if line[column] == 0 {
                        continue;
                    }
                    let left = line[..column]
                        .iter()
                        .rposition(|&solid| solid == 0)
                        .map_or(0, |at| at + 1);
                    let right = line[column..]
                        .iter()
                        .position(|&solid| solid == 0)
                        .map_or(width, |at| column + at);
                    line[left..right].fill(0);
                    let strong = marks[row * width..][left..right]
                        .iter()
                        .filter(|&mark| mark & STRONG != 0)
                        .count();
                    blob.absorb(Blob {
                        corners: [[left, row], [right, row + 1]],
                        runs: vec![[row, left, right]],
                        strong,
                    });
                    for next in [row.wrapping_sub(1), row + 1]
                        .into_iter()
                        .filter(|&next| next < self.size[1])
                    {
                        let line = &self.scratch[next * width..][..width];
                        waiting.extend(
                            (left..right)
                                .filter(|&at| line[at] != 0 && (at == left || line[at - 1] == 0))
                                .map(|at| [next, at]),
                        );
                    }
                }
                if blob.pixels() * 4 >= self.smallest && blob.strong * 5 >= blob.pixels() {
                    match blobs.iter_mut().find(|other| other.is_part_with(&blob)) {
                        Some(other) => other.absorb(blob),
                        None => blobs.push(blob),
                    }
                }
            }
        }
        blobs.retain(|blob| blob.pixels() >= self.smallest);
        blobs
    }

    /// How sharp a blob's left and right edges are, in the picture whose brightness `value` gives.
    pub fn outline(&self, blob: &Blob, value: impl Fn(usize) -> f32) -> f32 {
        let width = self.size[0];
        let step = |row: usize, edge: usize| {
            (value(row * width + edge.saturating_sub(2))
                - value(row * width + (edge + 1).min(width - 1)))
            .abs()
        };
        blob.runs
            .iter()
            .map(|&[row, left, right]| step(row, left) + step(row, right))
            .sum()
    }

    /// Cuts it between things that stand side by side, and trims what is thin at its sides, such as a shadow.
    pub fn split(&self, blob: &Blob) -> Vec<Rect> {
        let [[left, top], [right, bottom]] = blob.corners;
        let mut columns = vec![0; right - left];
        blob.runs.iter().for_each(|&[_, from, to]| {
            columns[from - left..to - left]
                .iter_mut()
                .for_each(|count| *count += 1)
        });
        let tallest = columns.iter().copied().max().unwrap_or(0);
        let mut cuts = vec![0];
        let (mut peak, mut valley) = (0, None::<usize>);
        for (at, &count) in columns.iter().enumerate() {
            let is_deep = |low: usize| {
                columns[low] * 100 < peak.min(count) * 55 && peak.min(count) * 2 > tallest
            };
            if let Some(low) =
                valley.filter(|&low| is_deep(low) && (right - left) * 10 < (bottom - top) * 16)
            {
                cuts.push(low);
                (peak, valley) = (count, None);
            } else if count >= peak {
                (peak, valley) = (count, None);
            } else if valley.is_none_or(|low| count < columns[low]) {
                valley = Some(at);
            }
        }
        cuts.push(columns.len());
        let part = |ends: &[usize]| {
            let most = columns[ends[0]..ends[1]].iter().max()?;
            let mut thick = (ends[0]..ends[1])
                .filter(|&at| columns[at] * 100 >= most * 12)
                .map(|at| left + at);
            let from = thick.next()?;
            let to = thick.next_back().unwrap_or(from) + 1;
            let rows = || {
                blob.runs
                    .iter()
                    .filter(|run| run[2].min(to).saturating_sub(run[1].max(from)) * 6 >= to - from)
                    .map(|run| run[0])
            };
            let ([width, height], (top, bottom)) = (
                self.size.map(|side| side as f64),
                (rows().min()?, rows().max()? + 1),
            );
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
