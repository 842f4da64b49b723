//! Video made and judged by ffmpeg, and served by GStreamer.

use super::{Process, Site};

pub const H264: &str = "-c:v libx264 -preset veryfast -g 25 -x264-params b-adapt=0:scenecut=0";
pub const H265: &str = "-c:v libx265 -preset ultrafast -g 25 -x265-params log-level=none";

impl Site {
    pub fn ffmpeg(&self, arguments: &str) -> Vec<u8> {
        let output = self
            .program("/usr/bin/ffmpeg", &format!("-v error {arguments}"))
            .output();
        let output = output.expect("the tests need ffmpeg; run scripts/test");
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && complaints.is_empty(),
            "{arguments}: {complaints}"
        );
        output.stdout
    }

    /// Makes a test pattern of 25 frames a second, with a tone.
    pub fn make_video(&self, file: &str, seconds: u32, codecs: &str) {
        let sources = "-f lavfi -i testsrc2=s=160x96:r=25 -f lavfi -i sine=r=8000";
        self.ffmpeg(&format!("-y {sources} -t {seconds} {codecs} {file}"));
    }

    /// A digest of each decoded picture.
    pub fn pictures(&self, file: &str) -> Vec<String> {
        self.pictures_with("", file)
    }

    pub fn pictures_with(&self, flags: &str, file: &str) -> Vec<String> {
        let listing = self.ffmpeg(&format!(
            "{flags} -i {file} -map 0:v -fps_mode passthrough -autoscale 0 -f framemd5 -"
        ));
        let listing = String::from_utf8(listing).unwrap();
        let lines = listing.lines().filter(|line| !line.starts_with('#'));
        let digests: Vec<_> = lines
            .map(|line| line.rsplit(' ').next().unwrap().into())
            .collect();
        assert!(!digests.is_empty(), "{file} has no pictures");
        digests
    }

    pub fn sound_seconds(&self, file: &str) -> f64 {
        self.ffmpeg(&format!("-i {file} -map 0:a -ac 1 -ar 8000 -f s16le -"))
            .len() as f64
            / 16000.0
    }

    /// Exports to out.mp4, and decodes that.
    #[track_caller]
    pub fn exported(&self, stream_and_range: &str) -> Vec<String> {
        self.run(&format!("export {stream_and_range} -o out.mp4 --force"));
        self.pictures("out.mp4")
    }

    /// An RTSP server that plays `file` to each client, and its address after `rtsp://`.
    pub fn camera(&self, file: &str, flags: &str) -> (Process, String) {
        let mut command = self.program("/usr/bin/python3", "");
        command.arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../peers/rtsp_server.py"
        ));
        command
            .args([file, "--host", &self.host])
            .args(flags.split_whitespace());
        let mut server = Process::start(command, None);
        let port: u16 = server.wait_for_line(|line| line.parse().ok());
        (server, format!("{}:{port}/camera", self.host))
    }
}
