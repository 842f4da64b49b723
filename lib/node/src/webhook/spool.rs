//! The messages that wait for one webhook, each in a file that is named for its sequence number and
//! its id.
//!
//! A message that cannot be written, as on a full file system, is still sent from memory.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use ring::digest::{SHA256, digest};

use crate::sealing::Key;
use crate::state_file;

/// A message that has yet to be delivered.
#[derive(Debug)]
pub struct Message {
    /// The message's id. It is the same in every attempt, so that a receiver can detect a repeat.
    pub id: String,
    pub body: String,
    file: PathBuf,
}

/// The directory of one webhook's undelivered messages.
#[derive(Debug)]
pub struct Spool {
    directory: PathBuf,
    /// Encrypts the files, if set.
    key: Option<Key>,
    next_sequence: AtomicU64,
}

impl Spool {
    /// Opens the spool of the webhook at `url`, and gives the messages that are left in it, in
    /// order.
    pub fn open(parent: &Path, url: &str, key: Option<Key>) -> (Self, Vec<Message>) {
        // The directory is named for a digest, since a URL's path is often a password.
        let directory = parent.join(hex::encode(&digest(&SHA256, url.as_bytes()).as_ref()[..8]));
        let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
        let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
        files.sort();
        let spool = Self {
            directory,
            key,
            next_sequence: AtomicU64::new(0),
        };
        let mut undelivered = Vec::new();
        for file in files {
            match spool.read(&file) {
                Some(message) => undelivered.push(message),
                None => {
                    tracing::error!("{} cannot be read, so it is not sent", file.display());
                    let _ = fs::remove_file(file);
                }
            }
        }
        (spool, undelivered)
    }

    /// Reads a message's file, and moves the next sequence number past it; `None` if it is not a
    /// whole message.
    fn read(&self, file: &Path) -> Option<Message> {
        let (sequence, id) = file.file_name()?.to_str()?.split_once('-')?;
        let bytes = fs::read(file).ok().filter(|_| file.extension().is_none())?;
        // A message from before the node was given a key is not encrypted.
        let bytes = self
            .key
            .as_ref()
            .and_then(|key| key.open(&bytes, id.as_bytes()))
            .unwrap_or(bytes);
        let body = String::from_utf8(bytes).ok()?;
        self.next_sequence
            .store(sequence.parse::<u64>().ok()? + 1, Ordering::Relaxed);
        Some(Message {
            id: id.into(),
            body,
            file: file.into(),
        })
    }

    /// Saves a message. A failure is only logged.
    pub fn add(&self, id: String, body: String) -> Message {
        let sequence = self.next_sequence.fetch_add(1, Ordering::Relaxed);
        let file = self.directory.join(format!("{sequence:020}-{id}"));
        let sealed = self
            .key
            .as_ref()
            .map(|key| key.seal(body.as_bytes(), id.as_bytes()));
        let written = fs::create_dir_all(&self.directory).and_then(|()| {
            state_file::replace(&file, sealed.as_deref().unwrap_or(body.as_bytes()))
        });
        if let Err(error) = written {
            tracing::warn!("a webhook's message will not outlast a restart: {error}");
        }
        Message { id, body, file }
    }

    /// Deletes the file of a message that has been delivered or dropped.
    pub fn remove(&self, message: &Message) {
        let _ = fs::remove_file(&message.file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_delivered_comes_back_in_order_with_its_id_and_is_not_in_the_clear() {
        let parent = tempfile::tempdir().unwrap();
        let open = |url| Spool::open(parent.path(), url, Some(Key([7; 32])));
        let (spool, _) = open("http://a/");
        let messages: Vec<_> = (0..12)
            .map(|number| spool.add(format!("msg_{number}"), format!("event {number}")))
            .collect();
        spool.remove(&messages[0]);
        assert!(!String::from_utf8_lossy(&fs::read(&messages[1].file).unwrap()).contains("event"));

        open("http://a/").0.add("msg_12".into(), "event 12".into());
        let undelivered = open("http://a/")
            .1
            .into_iter()
            .map(|message| (message.id, message.body));
        assert!(
            undelivered
                .eq((1..13).map(|number| (format!("msg_{number}"), format!("event {number}"))))
        );
        assert!(open("http://b/").1.is_empty());
    }
}
