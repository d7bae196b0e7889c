//! ffmpeg decodes a film to the same frames while the library changes under it.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use twox_hash::XxHash3_64;

use super::metadata_changes::move_to_other_disk;
use crate::scenario::{Scenario, Way};
use crate::stage::{Stage, put_file};
use crate::support::{MIB, run};

pub static SCENARIOS: &[Scenario] =
    &[Scenario::new("ffmpeg", play).ways(Way::LOCAL).must_pass_bare_everywhere()];

const FRAMES: usize = 100;
/// More than a pipe holds, so ffmpeg stays just ahead of the frames that have been taken.
const FRAME_BYTES: usize = 320 * 240 * 3 / 2;

struct Encoded {
    bytes: Vec<u8>,
    checksums: Vec<u64>,
}

fn encode(path: &Path) -> Encoded {
    // Noise makes each frame large, and so the film much longer than any read-ahead.
    let source = "testsrc2=size=320x240:rate=25,noise=alls=60:allf=t";
    run(Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", source, "-frames:v", "10"])
        .args(["-c:v", "mpeg4", "-q:v", "2", "-pix_fmt", "yuv420p"])
        .arg(path.with_extension("clip.mkv")));
    // Encoding is slow in the guest, so the film is one short clip many times over.
    run(Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error", "-stream_loop", &(FRAMES / 10 - 1).to_string(), "-i"])
        .arg(path.with_extension("clip.mkv"))
        .args(["-c", "copy"])
        .arg(path));
    let bytes = fs::read(path).unwrap();
    assert!(bytes.len() as u64 > 4 * MIB, "the film has only {} bytes", bytes.len());
    let mut decoder = Decoder::start(path);
    Encoded { bytes, checksums: (0..FRAMES).map(|_| decoder.next_checksum().unwrap()).collect() }
}

struct Decoder(Child);

impl Decoder {
    fn start(path: &Path) -> Self {
        let mut command = Command::new("ffmpeg");
        command.args(["-nostdin", "-v", "error", "-xerror", "-threads", "1", "-probesize", "100k"]);
        command.arg("-i").arg(path).args(["-fps_mode", "passthrough", "-f", "rawvideo", "-"]);
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    fn next_checksum(&mut self) -> Result<u64> {
        let mut frame = vec![0; FRAME_BYTES];
        self.0.stdout.as_mut().unwrap().read_exact(&mut frame).context("ffmpeg has stopped")?;
        Ok(XxHash3_64::oneshot(&frame))
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn change_library(stage: &Stage, frame: usize) -> Result<()> {
    match frame {
        5 => stage.set_mtime("film.mkv", SystemTime::now()),
        15 => stage.write("film.srt", b"subtitles").and_then(|()| stage.remove("film.nfo")),
        25 if stage.origin.kind.is_pool() => move_to_other_disk(stage, "film.mkv"),
        40 => {
            stage.rename("film.mkv", "film.old.mkv")?;
            stage.write_film("film.mkv", MIB).map(drop)
        }
        30 | 55 => {
            stage.settle();
            stage.scan();
            Ok(())
        }
        _ => Ok(()),
    }
}

fn play(stage: &Stage) -> Result<()> {
    static FILM: OnceLock<Encoded> = OnceLock::new();
    let film = FILM.get_or_init(|| encode(&stage.origin.scratch("film.mkv")));
    put_file(&stage.on_server("film.mkv"), &film.bytes);
    stage.file("film.nfo", "");
    let mut decoder = Decoder::start(&stage.in_tree("film.mkv"));
    for (frame, &right) in film.checksums.iter().enumerate() {
        let checksum = decoder.next_checksum().with_context(|| format!("at frame {frame}"))?;
        ensure!(checksum == right, "frame {frame} has another checksum");
        change_library(stage, frame)?;
    }
    ensure!(decoder.next_checksum().is_err(), "there are more frames than the film has");
    let status = decoder.0.wait()?;
    ensure!(status.success(), "ffmpeg ended with {status}");
    Ok(())
}
