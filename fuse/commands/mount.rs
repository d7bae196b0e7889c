//! The `mount` command: the daemon's life from its checks to its unmount.

use std::path::Path;
use std::thread;

use anyhow::{Context, Result};
use crossbeam::channel::bounded;
use nix::sys::signal::SigSet;
use reelfs::{Bytes, Engine, printable};

use super::cache_dir::Candidates;
use super::{checks, mount_summary};
use crate::daemon::background::Daemon;
use crate::daemon::{log, process, service_manager};
use crate::flags::MountArgs;
use crate::hooks::session;
use crate::kernel::device;
use crate::kernel::drop_behind::DropBehind;
use crate::kernel::invalidations::Invalidations;
use crate::kernel::mount_table::Mounted;
use crate::{control, media, web};

/// The kernel's 128 KiB leaves the cores idle between requests. More than this would make a probe
/// of a file's head fetch several megabytes.
const KERNEL_READ_AHEAD: Bytes = Bytes(512 << 10);

pub fn run(args: &MountArgs) -> Result<()> {
    let mountpoint = checks::mountpoint(&args.mountpoint)?;
    let origin = checks::origin(&args.origin)?;
    checks::apart(&origin, &mountpoint)?;
    if let Some(trace) = &args.record_trace {
        checks::outside(trace, ("trace", "--record-trace a file"), &origin, &mountpoint)?;
    }
    checks::kernel()?;
    let media =
        media::Settings::new(&args.media, [&mountpoint, &origin, &args.mountpoint, &args.origin])?;
    let cache_dirs = Candidates::of(args, &origin, &mountpoint)?;
    control::take_over(&control::Wanted::new(&mountpoint, cache_dirs.paths()))?;
    let web = web::Server::bind(&args.web)?;

    let daemon = (!args.foreground).then(Daemon::fork).transpose()?;
    let stop_signals = process::prepare()?;
    let ((drop_behind, leave_behind), invalidations) = (DropBehind::new(), Invalidations::new());
    let (plan, hints) = session::Plan::new(&invalidations, leave_behind);
    let engine = cache_dirs.start(args, &origin, hints)?;
    let parts = Parts { daemon, stop_signals, drop_behind, invalidations, plan, web, media };
    let served = serve(args, &engine, &origin, &mountpoint, parts);
    log::in_background(&match &served {
        Ok(()) => format!("{} is unmounted", printable(&mountpoint)),
        Err(error) => format!("{error:#}"),
    });
    service_manager::notify("STOPPING=1");
    engine.stop();
    device::hang_up();
    served
}

/// What is made before the mount, and starts once it exists.
struct Parts {
    daemon: Option<Daemon>,
    stop_signals: SigSet,
    drop_behind: DropBehind,
    invalidations: Invalidations,
    plan: session::Plan,
    web: Option<web::Server>,
    media: media::Settings,
}

/// Mounts, and returns when the mount has ended.
fn serve(
    args: &MountArgs,
    engine: &Engine,
    origin: &Path,
    mountpoint: &Path,
    Parts { daemon, stop_signals, drop_behind, invalidations, plan, web, media }: Parts,
) -> Result<()> {
    let mut session = plan.mount(engine, origin, mountpoint, args)?;
    let mounted = Mounted::at(mountpoint)?.context("the new mount is not in the mount table")?;
    process::MOUNT.get_or_init(|| mounted.clone());
    widen_kernel_read_ahead(&mounted, engine);
    invalidations.start(session.notifier())?;
    let web = web.map(|web| web.start(engine.clone(), mountpoint, &media)).transpose()?;
    let media_server = media::Poller::start(media, (engine, &invalidations), mounted.clone())?;
    let http = web.as_ref().and_then(web::Listening::address);
    let handover = control::Handover::new(&mounted, web.clone());
    let _server = control::Server::start(
        &mounted,
        control::Mount { engine: engine.clone(), invalidations, web: web.clone(), handover },
    )?;
    drop_behind.start(engine.clone())?;

    let mut unmounter = session.unmount_callable();
    let (end, ended) = bounded(2);
    let session_end = end.clone();
    thread::Builder::new().name("session".into()).spawn(move || session_end.send(session.run()))?;
    thread::Builder::new().name("signals".into()).spawn(move || {
        if let Ok(signal) = stop_signals.wait() {
            tracing::info!("{signal}: unmounting");
        }
        // The unmount is lazy, so open files do not stop it. They fail once the daemon is gone.
        // It goes by path, where another mount may have taken this one's place.
        let is_ours = Mounted::at(&mounted.point).is_ok_and(|there| there == Some(mounted));
        end.send(if is_ours { unmounter.unmount() } else { Ok(()) })
    })?;

    let mut news = mount_summary::of(&engine.status(), mountpoint, args.read_only);
    news.extend(http.map(|address| format!("status page at {address}")));
    news.extend(media_server.map(|url| format!("asking the media server at {url}")));
    news.iter().for_each(crate::say);
    service_manager::notify(&format!(
        "READY=1\nMAINPID={}\nSTATUS={}",
        std::process::id(),
        news[0]
    ));
    if let Some(daemon) = daemon {
        log::detach();
        news.iter().for_each(|line| log::in_background(line));
        daemon.ready()?;
    }
    let ending = ended.recv()?;
    // Closing the cache takes a while, and by then the next mount cannot ask for the port.
    web.iter().for_each(web::Listening::stop);
    ending.context("the mount did not end cleanly; clear it with `reelfs unmount`")
}

/// FUSE can only lower the kernel's read-ahead. Raising it takes sysfs, and so takes root.
fn widen_kernel_read_ahead(mounted: &Mounted, engine: &Engine) {
    let kib = KERNEL_READ_AHEAD.0.min(engine.largest_read().0 / 2) >> 10;
    let _ =
        std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device), kib.to_string());
}
