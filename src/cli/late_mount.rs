//! Waits for a file that a node needs at start, and whose file system may not be mounted yet.

use std::io;
use std::path::Path;
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Returns once `file` can be read, and calls `announce` if that means waiting.
///
/// It waits for as long as the file's directory is missing or empty, as a mount point is. Any other
/// failure is an error, but never one of usage: a service manager would not try again after that,
/// and whatever provides the file may still be about to.
pub fn await_file(file: &Path, announce: impl FnOnce(String)) -> io::Result<()> {
    let mut announce = Some(announce);
    loop {
        // Checked first, so that a mount between the two checks is not taken for a failure.
        let is_unmounted = looks_unmounted(file);
        match rustix::fs::access(file, rustix::fs::Access::READ_OK).map_err(io::Error::from) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::NotFound && is_unmounted => {}
            Err(error) => {
                let why = format!("{}: {error}; check the path", file.display());
                return Err(io::Error::new(error.kind(), why));
            }
        }
        if let Some(announce) = announce.take() {
            announce(format!(
                "waiting for {}, whose directory is missing or empty; mount it, or correct the \
                 path",
                file.display()
            ));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Whether the directory of `file` is missing or empty, as a mount point is before the mount.
fn looks_unmounted(file: &Path) -> bool {
    // A link in /etc may lead to the mount.
    let target = std::fs::read_link(file).map_or(file.into(), |link| file.with_file_name(link));
    let directory = std::path::absolute(target).map(|target| target.with_file_name(""));
    match directory.and_then(std::fs::read_dir) {
        Ok(mut entries) => entries.next().is_none(),
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_behind_a_mount_point_is_waited_for_and_one_that_is_just_missing_is_not() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        fs::create_dir(path("empty")).unwrap();
        std::os::unix::fs::symlink("linked/key", path("link")).unwrap();
        for (given, real) in [
            ("empty/key", "empty/key"),
            ("absent/key", "absent/key"),
            ("link", "linked/key"),
        ] {
            let mount = |_| {
                fs::create_dir_all(path(real).parent().unwrap()).unwrap();
                fs::write(path(real), "").unwrap();
            };
            await_file(&path(given), mount).unwrap();
            assert!(path(given).exists());
        }
        let refusal = await_file(&path("empty/typo"), |said| panic!("{said}")).unwrap_err();
        assert!(refusal.to_string().contains("empty/typo"));
    }
}
