//! Lists the footage and the gaps of a stream.

use stagger_model::WallTime;
use tonic::Code;

use crate::play::nearby;
use crate::{Client, Error, Position, Span, Timeline};

impl Client {
    /// Lists all the footage and gaps of `stream`.
    ///
    /// This reads only the disks' indexes, and needs no admission. For an old stream,
    /// [`Self::timeline_between`] is much cheaper.
    ///
    /// # Errors
    ///
    /// Fails with [`NotFound`](crate::ErrorKind::NotFound) if there is no such stream. A disk that
    /// does not answer is not an error: see [`Timeline::incomplete`].
    pub async fn timeline(&self, stream: &str) -> Result<Timeline, Error> {
        Ok(self
            .locate(stream)
            .await?
            .query_all_disks()
            .await
            .timeline())
    }

    /// Lists the footage and gaps of `stream` between `from` and `to`, as [`Timeline::within`] cuts
    /// them. An end that is `None` is open.
    ///
    /// # Errors
    ///
    /// Fails as [`Self::timeline`] does, and with [`Invalid`](crate::ErrorKind::Invalid) unless
    /// `from` is before `to`.
    pub async fn timeline_between(
        &self,
        stream: &str,
        from: Option<Position>,
        to: Option<Position>,
    ) -> Result<Timeline, Error> {
        let timeline = nearby::query_positions(self.locate(stream).await?, from, to, false)
            .await
            .timeline();
        let oldest = timeline
            .spans
            .first()
            .map_or(WallTime::MIN, |span| span.from);
        let time = |position| match position {
            Position::At(time) => time,
            Position::AfterStart(offset) => oldest + offset,
        };
        let range = Span {
            from: from.map_or(WallTime::MIN, time),
            to: to.map_or(WallTime::MAX, time),
        };
        if range.to <= range.from {
            let why = "the range ends before it begins; swap its ends";
            return Err(Error::new(Code::InvalidArgument, why));
        }
        Ok(timeline.within(range))
    }
}
