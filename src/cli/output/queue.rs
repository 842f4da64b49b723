//! A node's output, written by a thread of its own so that a stalled reader holds up nothing else.
//!
//! Whatever reads a node's log may stop: a paused terminal, a pager, a log shipper. Lines then wait
//! in a bounded queue. Once that is full, further lines are dropped and counted, and the count is
//! reported when the reader has caught up.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use stagger_rpc::lock;

/// Capacity of a queue: about ten thousand lines.
const MAX_QUEUED_BYTES: usize = 1 << 20;

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    /// Total size of `lines` and of the line that is being written.
    bytes: usize,
    /// How many lines did not fit in the queue, or could not be written.
    dropped: u64,
    /// How many of the dropped lines have been reported.
    reported: u64,
}

/// A bounded queue of lines, which any thread may add to and one thread writes out.
#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    /// Signalled when a line has been queued or written.
    changed: Condvar,
}

impl Queue {
    /// Starts the thread that writes to `sink`. It calls `report` with the number of lines that were
    /// dropped, once `sink` has taken all that was queued.
    pub fn start(
        sink: impl Write + Send + 'static,
        report: impl Fn(u64) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let writer = queue.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || writer.drain(sink, report))?;
        Ok(queue)
    }

    /// Queues or drops a whole line. It never waits for the reader.
    pub fn push(&self, line: &[u8]) {
        let mut state = lock(&self.state);
        if state.bytes + line.len() > MAX_QUEUED_BYTES {
            state.dropped += 1;
            return;
        }
        state.bytes += line.len();
        state.lines.push_back(line.to_vec());
        self.changed.notify_all();
    }

    /// How many lines have been dropped since the start.
    pub fn dropped(&self) -> u64 {
        lock(&self.state).dropped
    }

    /// Waits until all that is queued has been written, but no longer than `timeout`.
    pub fn wait_until_empty(&self, timeout: Duration) {
        let state = lock(&self.state);
        let _waited = self
            .changed
            .wait_timeout_while(state, timeout, |state| state.bytes > 0);
    }

    /// The writer thread's loop. It runs until the process exits.
    fn drain(&self, mut sink: impl Write, report: impl Fn(u64)) {
        loop {
            let line = self.next_line();
            let is_written = sink.write_all(&line).and_then(|()| sink.flush()).is_ok();
            let mut state = lock(&self.state);
            state.bytes -= line.len();
            state.dropped += u64::from(!is_written);
            // A report to a sink that is failing would only be dropped in its turn, without end.
            let has_caught_up = is_written && state.lines.is_empty();
            let unreported = if has_caught_up {
                state.dropped - state.reported
            } else {
                0
            };
            state.reported += unreported;
            drop(state);
            if unreported > 0 {
                report(unreported);
            }
            self.changed.notify_all();
        }
    }

    fn next_line(&self) -> Vec<u8> {
        let mut state = lock(&self.state);
        loop {
            if let Some(line) = state.lines.pop_front() {
                return line;
            }
            state = self
                .changed
                .wait(state)
                .unwrap_or_else(PoisonError::into_inner);
        }
    }
}

/// Queues each write as one line, since `tracing` makes one write for each.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_stalled_reader_gets_the_first_lines_whole_and_then_the_count_of_the_rest() {
        const LINES: u64 = 30_000;
        let (reader, writer) = io::pipe().unwrap();
        let (reporter, reports) = mpsc::channel();
        let queue = Queue::start(writer, move |count| reporter.send(count).unwrap()).unwrap();
        for number in 0..LINES {
            queue.push(format!("{number:0100}\n").as_bytes());
        }
        let dropped = queue.dropped();
        assert!(0 < dropped && dropped < LINES);

        let lines = BufReader::new(reader)
            .lines()
            .take((LINES - dropped) as usize);
        let numbers: Vec<u64> = lines.map(|line| line.unwrap().parse().unwrap()).collect();
        assert!(numbers[0] == 0 && numbers.is_sorted());
        assert_eq!(reports.recv().unwrap(), dropped);
    }
}
