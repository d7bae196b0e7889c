//! Turns a trace's bytes into plain lines: unpacked, decoded, and each ended by one line feed.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

pub type Input = Box<dyn Read + Send>;

/// Up to `most` bytes from the start, and the input as it was.
pub fn peek(mut input: Input, most: u64) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(most).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

pub fn lines(input: Input) -> io::Result<Input> {
    let (start, mut input) = peek(input, 4)?;
    if start.starts_with(b"\x1f\x8b") {
        input = Box::new(MultiGzDecoder::new(input));
    }
    let (start, input) = peek(input, 4)?;
    let unmarked = match start[..] {
        [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
            return Err(io::Error::other("it is a workbook or an archive; save it as CSV"));
        }
        [1..0x80, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    };
    // Other bytes pass as they are: a name need only be the same wherever it appears.
    let mut decoder = DecodeReaderBytesBuilder::new();
    let input = decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true).build(input);
    Ok(Box::new(LineFeeds { input: input.chain(&b"\n"[..]), after_return: false }))
}

/// Makes a line feed of each CRLF and CR, so that lines can be counted.
struct LineFeeds<R> {
    input: R,
    after_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.input.read(buffer)?;
            if len == 0 || !self.after_return && !buffer[..len].contains(&b'\r') {
                return Ok(len);
            }
            let mut kept = 0;
            for at in 0..len {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}
