//! Points, boxes, lines and polygons.

/// An x and a y: fractions of the frame, or metres on the ground.
pub type Point = [f64; 2];

pub fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

/// The point at `fraction` of the way from `a` to `b`.
pub fn lerp(a: Point, b: Point, fraction: f64) -> Point {
    [0, 1].map(|axis| a[axis] + (b[axis] - a[axis]) * fraction)
}

/// The direction from one point to another, in degrees clockwise from the top of the frame.
pub fn heading(from: Point, to: Point) -> f64 {
    (to[0] - from[0])
        .atan2(from[1] - to[1])
        .to_degrees()
        .rem_euclid(360.0)
}

/// The name of the nearest of the four directions to `heading`.
pub fn direction_name(heading: f64) -> &'static str {
    ["up", "right", "down", "left"][(heading / 90.0).round().rem_euclid(4.0) as usize]
}

/// The signed angle from one heading to another by the shorter way, in degrees.
pub fn angle_between(from: f64, to: f64) -> f64 {
    (to - from + 180.0).rem_euclid(360.0) - 180.0
}

/// The signed distance of `point` from the line through `a` and `b`.
pub fn side([a, b]: [Point; 2], point: Point) -> f64 {
    ((b[0] - a[0]) * (point[1] - a[1]) - (b[1] - a[1]) * (point[0] - a[0])) / distance(a, b)
}

/// Whether two line segments intersect.
pub fn crosses(one: [Point; 2], other: [Point; 2]) -> bool {
    let separates = |line, [a, b]: [Point; 2]| side(line, a) * side(line, b) <= 0.0;
    separates(one, other) && separates(other, one)
}

fn edges(polygon: &[Point]) -> impl Iterator<Item = [Point; 2]> {
    polygon
        .iter()
        .zip(polygon.iter().cycle().skip(1))
        .map(|(&a, &b)| [a, b])
}

/// Whether a polygon in the frame contains `point`. A point on the frame's edge counts as just
/// inside the frame, so that a zone drawn up to that edge contains it.
pub fn contains(polygon: &[Point], point: Point) -> bool {
    let [x, y] = point.map(|value| value.clamp(1e-4, 1.0 - 1e-4));
    let crosses_ray = |&[a, b]: &[Point; 2]| {
        (a[1] > y) != (b[1] > y) && x < lerp(a, b, (y - a[1]) / (b[1] - a[1]))[0]
    };
    edges(polygon).filter(crosses_ray).count() % 2 == 1
}

/// Whether a path is ever within a polygon.
pub fn passes(path: &[Point], polygon: &[Point]) -> bool {
    path.iter().any(|&point| contains(polygon, point))
        || path
            .windows(2)
            .any(|step| edges(polygon).any(|edge| crosses(edge, [step[0], step[1]])))
}

/// A bit for each of the frame's 8 by 8 cells that a path touches, or a polygon if `is_polygon`.
pub fn cells(points: &[Point], is_polygon: bool) -> u64 {
    let [low, high] = bounds(points.iter().copied())
        .map(|corner| corner.map(|value| (value * 8.0).clamp(0.0, 7.0) as u32));
    let mut path = points.to_vec();
    if is_polygon {
        path.extend(points.first());
    }
    let is_touched = |x: u32, y: u32| {
        let cell = [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1)]
            .map(|(x, y)| [x, y].map(|at| f64::from(at) / 8.0));
        passes(&path, &cell) || (is_polygon && contains(points, cell[0]))
    };
    let mut bits = 0;
    for y in low[1]..=high[1] {
        for x in low[0]..=high[0] {
            if is_touched(x, y) {
                bits |= 1 << (8 * y + x);
            }
        }
    }
    bits
}

/// Parses points as people type them: `0.1,0.5 0.9,0.5`.
pub fn parse_points(text: &str) -> Result<Vec<Point>, stagger_model::Invalid> {
    let point = |pair: &str| {
        let (x, y) = pair.split_once(',')?;
        Some([x.parse().ok()?, y.parse().ok()?])
            .filter(|point: &Point| point.iter().all(|value| (0.0..=1.0).contains(value)))
    };
    let points = text
        .replace(", ", ",")
        .split([' ', ';'])
        .filter(|pair| !pair.is_empty())
        .map(point)
        .collect::<Option<_>>();
    points.ok_or(stagger_model::Invalid(
        "write points as fractions of the picture from its top left, as in \"0.1,0.5 0.9,0.5\""
            .into(),
    ))
}

/// The top left and bottom right corners of the smallest box around `points`.
pub fn bounds(points: impl IntoIterator<Item = Point>) -> [Point; 2] {
    let widen = |[low, high]: [Point; 2], [x, y]: Point| {
        [
            [low[0].min(x), low[1].min(y)],
            [high[0].max(x), high[1].max(y)],
        ]
    };
    points
        .into_iter()
        .fold([[f64::MAX; 2], [f64::MIN; 2]], widen)
}

/// A bounding box, in fractions of the frame.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rect {
    /// The middle of the lower edge, which is where the object stands.
    pub foot: Point,
    /// The width and the height.
    pub size: [f64; 2],
}

impl Rect {
    pub fn new(left: f64, top: f64, width: f64, height: f64) -> Self {
        Self {
            foot: [left + width / 2.0, top + height],
            size: [width, height],
        }
    }

    /// The top left and bottom right corners.
    pub fn corners(self) -> [Point; 2] {
        let Self {
            foot: [x, y],
            size: [width, height],
        } = self;
        [[x - width / 2.0, y - height], [x + width / 2.0, y]]
    }

    /// The foot's x and y, the width and the height.
    pub fn values(self) -> [f64; 4] {
        [self.foot[0], self.foot[1], self.size[0], self.size[1]]
    }

    /// The inverse of [`Self::values`]. Each side is made at least slightly longer than 0.
    pub fn from_values([x, y, width, height]: [f64; 4]) -> Self {
        Self {
            foot: [x, y],
            size: [width.max(1e-4), height.max(1e-4)],
        }
    }

    pub fn area(self) -> f64 {
        self.size[0] * self.size[1]
    }

    /// The area that both boxes cover.
    pub fn intersection_area(self, other: Self) -> f64 {
        let a = self.corners();
        let b = other.corners();
        [0, 1]
            .map(|axis| (a[1][axis].min(b[1][axis]) - a[0][axis].max(b[0][axis])).max(0.0))
            .iter()
            .product()
    }

    /// The area that both boxes cover, divided by the area that either covers.
    pub fn iou(self, other: Self) -> f64 {
        self.intersection_area(other) / (self.area() + other.area() - self.intersection_area(other))
    }

    /// The box, grown on each side by `fraction` of the square root of its area.
    pub fn padded(self, fraction: f64) -> Self {
        let pad = self.area().sqrt() * fraction;
        Self {
            foot: [self.foot[0], self.foot[1] + pad],
            size: self.size.map(|side| side + 2.0 * pad),
        }
    }

    /// The box, shrunk and moved no more than it must be to lie within `other`.
    pub fn within(self, other: Self) -> Self {
        let [low, _] = self.corners();
        let [other_low, other_high] = other.corners();
        let size = [0, 1].map(|axis| self.size[axis].min(other.size[axis]));
        let [left, top] = [0, 1].map(|axis| {
            (low[axis] + (self.size[axis] - size[axis]) / 2.0)
                .min(other_high[axis] - size[axis])
                .max(other_low[axis])
        });
        Self::new(left, top, size[0], size[1])
    }
}
