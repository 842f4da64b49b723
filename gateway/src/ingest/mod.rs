//! Records cameras, which the gateway pulls over RTSP, and feeds, which sources push to it.
//!
//! The [`Supervisor`] runs one task for each camera that the scheduler has assigned to this
//! gateway. Cameras and feeds alike are tasks of [`Recordings`], and give each frame first to the
//! client library's recorder and then to their live broadcast.

mod camera;
pub mod demo;
mod directory;
mod handover;
mod recordings;
mod sessions;
mod supervisor;
mod threads;
mod tracks;

pub use self::directory::Directory;
pub use self::handover::Handovers;
pub use self::recordings::Recordings;
pub use self::sessions::FeedSessions;
pub use self::supervisor::Supervisor;
pub use self::threads::ThreadPool;
pub use self::tracks::Tracks;
