//! Standard output for data, which may hold anything.

use std::io::{self, IsTerminal, StdoutLock, Write};

use super::text::printable;

/// A terminal gets control characters spelled out. A pipe or a file gets the bytes as they are.
pub(crate) struct SafeStdout<W: Write> {
    out: W,
    is_terminal: bool,
    /// The start of a character, or a carriage return that a line feed may follow.
    held: Vec<u8>,
}

impl SafeStdout<StdoutLock<'static>> {
    pub(crate) fn new() -> Self {
        Self { out: io::stdout().lock(), is_terminal: io::stdout().is_terminal(), held: Vec::new() }
    }
}

impl<W: Write> Write for SafeStdout<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_terminal {
            return self.out.write(bytes);
        }
        self.held.extend_from_slice(bytes);
        // What the next write may complete is held back.
        let cut_character = self.held.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        let unfinished = if self.held.ends_with(b"\r") { 1 } else { cut_character };
        let later = self.held.split_off(self.held.len() - unfinished);
        let text = String::from_utf8_lossy(&std::mem::replace(&mut self.held, later)).replace("\r\n", "\n");
        self.out.write_all(printable(&text, true).as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_character_gets_through_wherever_the_bytes_are_cut() {
        let text = "é\u{1b}[2J\u{9b}\r\u{7f}\t€\r\n";
        for size in 1..=text.len() {
            let mut out = SafeStdout { out: Vec::new(), is_terminal: true, held: Vec::new() };
            text.as_bytes().chunks(size).for_each(|bytes| out.write_all(bytes).unwrap());
            assert_eq!(String::from_utf8(out.out).unwrap(), "é\\u001B[2J\\u009B\\u000D\\u007F\t€\n");
        }
    }
}
