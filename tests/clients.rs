//! Real players and fio see the same through the mount as in the origin.

use std::path::Path;
use std::process::Command;

use crate::support::{Sandbox, run};

fn command(line: &str, folder: &Path) -> String {
    run(Command::new("timeout").arg("120").args(line.split_whitespace()).current_dir(folder))
}

/// An MP4 with its index at the tail and a Matroska file, of about 15 MB each.
fn make_videos(origin: &Path) {
    command(
        "ffmpeg -v error -f lavfi -i testsrc2=size=640x360:duration=8,noise=alls=40:allf=t \
         -f lavfi -i sine=duration=8 -c:v mpeg4 -b:v 15M -c:a aac film.mp4",
        origin,
    );
    command("ffmpeg -v error -i film.mp4 -c copy film.mkv", origin);
}

#[test]
fn ffmpeg_and_mpv_decode_the_origins_frames() {
    let sandbox = Sandbox::new();
    make_videos(&sandbox.origin);
    let origin = sandbox.slow_origin("--latency 2ms");
    let mount = origin.cached("--ram 8MiB --cache-size 20MiB --segment-size 1MiB");
    for video in ["film.mp4", "film.mkv"] {
        for line in [
            format!("ffmpeg -v error -i {video} -f framemd5 -"),
            format!("ffmpeg -v error -ss 5 -i {video} -f framemd5 -"),
            format!(
                "mpv --no-config --really-quiet --start=3 --no-audio --of=framemd5 --ovc=rawvideo --o=- {video}"
            ),
        ] {
            let frames = command(&line, &sandbox.origin);
            assert!(frames.lines().count() > 70, "{line}: {frames}");
            assert_eq!(command(&line, mount.point()), frames, "{line}");
        }
    }
}

#[test]
fn fio_verifies_what_it_wrote_to_the_origin() {
    let sandbox = Sandbox::new();
    let job = "fio --name=verify --filename=data --size=48M --bs=64k --verify=crc32c --verify_state_save=0";
    command(&format!("{job} --rw=write --do_verify=0"), &sandbox.origin);
    let mount = sandbox.cached("--ram 16MiB --cache-size 32MiB");
    for reads in [
        "--rw=read",
        "--rw=randread --numjobs=3",
        "--rw=read --ioengine=mmap",
        "--rw=randread --direct=1",
        "--rw=read --direct=1 --ioengine=libaio --iodepth=16",
        "--rw=randread --ioengine=io_uring --iodepth=16",
    ] {
        let before = mount.status().requested_bytes;
        command(&format!("{job} --readonly --verify_fatal=1 {reads}"), mount.point());
        assert!(mount.status().requested_bytes - before >= 48 << 20, "{reads}");
    }
}

#[test]
fn a_command_that_has_read_large_blocks_is_spared_the_kernels_cache() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("");
    // The kernel reads ahead of a buffered reader, and so asks for more than that does.
    let is_direct = |name: &str, blocks: &str| {
        let (film, before) = (sandbox.film(name, 20 << 20), mount.settled().requested_bytes);
        let line = format!("dd if={} of=copy status=none {blocks}", mount.path(name).display());
        command(&line, &sandbox.path(""));
        film.verify(0..16 << 20, &std::fs::read(sandbox.path("copy")).unwrap());
        mount.settled().requested_bytes - before == 16 << 20
    };
    let [large, small] = ["bs=1M count=16", "bs=16k count=1024"];
    let opens = [("a", large), ("b", small), ("c", large), ("d", small)];
    assert_eq!(opens.map(|(name, blocks)| is_direct(name, blocks)), [false, false, true, false]);
}
