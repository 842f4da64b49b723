//! What a file says about its footage, beside the footage itself.

use std::ops::Range;

/// A line or two that a player shows over the video, or the title of a chapter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caption {
    /// When it is shown, in nanoseconds on the file's own timeline.
    pub span: Range<i64>,
    pub text: String,
}

/// The metadata of a file: its title, date and chapters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Labels {
    pub title: String,
    /// When the first frame was recorded, in nanoseconds since 1970.
    pub recorded: i64,
    /// The chapters, in order of time.
    pub chapters: Vec<Caption>,
}
