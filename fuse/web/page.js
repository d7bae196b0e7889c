// Draws /status.json. File names go into the page as text nodes, and never as markup.

/**
 * @typedef {[number, number]} Run
 * @typedef {{requested_bytes: number, ram_hit_bytes: number, ssd_hit_bytes: number,
 *   peer_hit_bytes: number}} Served
 * @typedef {Served & {time: number}} Sample
 * @typedef {{size_bytes: number, used_bytes: number, policy: string}} Tier
 * @typedef {{daily_bytes: number | null, spent_bytes: number, first_fill_bytes: number}} Budget
 * @typedef {Tier & {directory: string, pinned_bytes: number, healthy: boolean, budget: Budget,
 *   last_error: string | null}} Ssd
 * @typedef {{address: string, state: string, error: string | null, titles: number,
 *   held_bytes: number, received_bytes: number, latency_seconds: number | null}} Peer
 * @typedef {{address: string, error: string | null, coordinator: string | null, sent_bytes: number,
 *   peers: Peer[]}} Cluster
 * @typedef {{path: string, state: string, away_cause: string | null, latency_seconds: number,
 *   left_alone_hours_a_day: number}} Origin
 * @typedef {{path: string, reason: string, chance: number, size_bytes: number,
 *   ssd_bytes: number}} Guess
 * @typedef {{state: string, stored_bytes: number, watched_bytes: number, wasted_bytes: number,
 *   titles: Guess[]}} Ahead
 * @typedef {{path: string, size_bytes: number, user: string, program: string, offset: number,
 *   bytes_a_second: number, source: string}} Viewer
 * @typedef {{path: string, size_bytes: number, cached_bytes: number, ram_ranges: Run[],
 *   ssd_ranges: Run[]}} Title
 * @typedef {Served & {ram: Tier, ssd: Ssd | null, disks: Ssd[], cluster: Cluster | null,
 *   origin: Origin, ahead: Ahead | null, viewers: Viewer[]}} Status
 * @typedef {{mountpoint: string, status: Status, titles: Title[], history: Sample[]}} Snapshot
 */

const INTERVAL_MS = 2000;
const PATIENCE_MS = 10000;
const MOST_VIEWERS = 100;
/** @type {Record<string, string>} */
const SOURCES = { ram: "RAM", ssd: "SSD", origin: "origin", passthrough: "SSD, direct" };
/** @type {Record<string, string>} */
const REASONS = {
  started: "has been started",
  follows: "follows one that was played",
  arrived: "new in a show that is watched",
  suggested: "named by the media server",
};

/** @type {(classes: string, ...children: (Node | string)[]) => HTMLElement} */
const box = (classes, ...children) => {
  const element = document.createElement("div");
  element.className = classes;
  element.append(...children);
  return element;
};

/** @type {(id: string, children: (Node | string)[], ifNone?: string) => void} */
const show = (id, children, ifNone = "") => {
  const shown = children.length > 0 ? children : [box("faint", ifNone)];
  document.getElementById(id)?.replaceChildren(...shown);
};

/** @type {(count: number) => string} */
const bytes = (count) => {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  const figure = count / 1024 ** power;
  const unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power];
  return `${Number(figure.toFixed(figure < 100 ? 1 : 0))}\u00a0${unit}`;
};

/** @type {(part: number, whole: number) => number} */
const share = (part, whole) => (whole > 0 ? Math.min(100, (100 * part) / whole) : 0);

/** @type {(part: number, whole: number) => string} */
const percent = (part, whole) => `${Math.floor(share(part, whole))}%`;

/** @type {(kind: string, run: Run, whole: number) => HTMLElement} */
const piece = (kind, [start, end], whole) => {
  const element = box(kind);
  element.style.left = `${share(start, whole)}%`;
  element.style.width = `${share(end - start, whole)}%`;
  return element;
};

/** @type {(kind: string, runs: Run[], whole: number) => HTMLElement[]} */
const pieces = (kind, runs, whole) =>
  runs.filter(([start, end]) => start < end).map((run) => piece(kind, run, whole));

/** @type {(name: string, figure: string, fill: HTMLElement[], note: string) => HTMLElement} */
const card = (name, figure, fill, note) => {
  const section = document.createElement("section");
  section.append(box("faint", name), box("figure", figure), box("bar", ...fill));
  section.append(box("faint", note));
  return section;
};

/** @type {(name: string, kind: string, tier: Tier, note: string) => HTMLElement} */
const tierCard = (name, kind, { used_bytes: used, size_bytes: size }, note) =>
  card(name, bytes(used), pieces(kind, [[0, used]], size), `of ${bytes(size)}, ${note}`);

/** @type {(budget: Budget) => HTMLElement} */
const budgetCard = ({ daily_bytes: daily, spent_bytes: spent, first_fill_bytes: first }) => {
  const limit = daily === null ? "no limit" : `of ${bytes(daily)}`;
  const note = first > 0 ? `${limit}, after ${bytes(first)} more of first fill` : limit;
  const fill = daily === null ? [] : pieces("spent", [[0, spent]], daily);
  return card("Daily budget", bytes(spent), fill, note);
};

/** @type {(origin: Origin) => HTMLElement} */
const sleepCard = ({ left_alone_hours_a_day: hours }) =>
  card("Origin left alone", `${hours.toFixed(1)} h`, pieces("ssd", [[0, hours]], 24), "a day");

/** @type {(ahead: Ahead) => HTMLElement} */
const aheadCard = ({ state, stored_bytes: all, watched_bytes: watched, wasted_bytes: wasted }) => {
  const fill = [
    ...pieces("ssd", [[0, watched]], all),
    ...pieces("spent", [[watched, watched + wasted]], all),
  ];
  const note = `${percent(watched, all)} watched, ${percent(wasted, all)} wasted`;
  return card("Stored ahead", bytes(all), fill, state === "busy" ? `${note}; paused` : note);
};

/** @type {(status: Status) => HTMLElement[]} */
const cards = (status) => {
  const { requested_bytes: all, ram_hit_bytes: inRam, ram, ssd } = status;
  const here = inRam + status.ssd_hit_bytes;
  const hits = here + status.peer_hit_bytes;
  const fill = [
    ...pieces("ram", [[0, inRam]], all),
    ...pieces("ssd", [[inRam, here]], all),
    ...pieces("peer", [[here, hits]], all),
  ];
  const always = [
    card("Hit ratio", percent(hits, all), fill, `of ${bytes(all)}`),
    tierCard("RAM", "ram", ram, ram.policy),
  ];
  if (ssd === null) return [...always, sleepCard(status.origin)];
  const note = ssd.healthy ? `${bytes(ssd.pinned_bytes)} pinned` : "resting after a fault";
  const stored = [tierCard("SSD", "ssd", ssd, note), budgetCard(ssd.budget)];
  const ahead = status.ahead === null ? [] : [aheadCard(status.ahead)];
  return [...always, ...stored, ...ahead, sleepCard(status.origin)];
};

/** @type {(viewer: Viewer) => HTMLElement} */
const viewerRow = ({ path, user, program, offset, size_bytes, bytes_a_second, source }) => {
  const isSeen = source !== "passthrough";
  const rate = bytes_a_second > 0 ? `${bytes(bytes_a_second)}/s` : "idle";
  return box(
    "viewer",
    box("", path),
    box("faint", program ? `${program} (${user})` : user),
    box("", isSeen ? percent(offset, size_bytes) : ""),
    box("", isSeen ? rate : ""),
    box(`source ${source}`, SOURCES[source] ?? source),
  );
};

/** @type {(title: Title, viewers: Viewer[]) => HTMLElement} */
const titleRow = ({ path, size_bytes: size, cached_bytes, ram_ranges, ssd_ranges }, viewers) => {
  const here = viewers.filter((it) => it.path === path && it.source !== "passthrough");
  const marks = here.map(({ offset }) => piece("mark", [offset, offset], size));
  const cached = `${percent(cached_bytes, size)} of ${bytes(size)} cached`;
  return box(
    "title",
    box("line", box("", path), box("faint", cached)),
    box("bar", ...pieces("ram", ram_ranges, size), ...marks),
    box("bar", ...pieces("ssd", ssd_ranges, size)),
  );
};

/** @type {(name: string, state: string, isBad: boolean, note: string) => HTMLElement} */
const member = (name, state, isBad, note) =>
  box("member", box("", name), box(isBad ? "bad" : "", state), box("faint", note));

/** @type {(guess: Guess) => HTMLElement} */
const guessRow = ({ path, reason, chance, size_bytes: size, ssd_bytes: stored }) => {
  const note = `${percent(stored, size)} of ${bytes(size)} stored, ${percent(chance, 1)} likely`;
  return member(path, REASONS[reason] ?? reason, false, note);
};

/** @type {(disk: Ssd) => HTMLElement} */
const diskRow = ({ directory, healthy, last_error, used_bytes, size_bytes, budget }) => {
  const note = `${bytes(used_bytes)} of ${bytes(size_bytes)}, ${bytes(budget.spent_bytes)} spent`;
  return member(directory, healthy ? "ok" : (last_error ?? "resting"), !healthy, note);
};

/** @type {(cluster: Cluster) => HTMLElement[]} */
const clusterRows = ({ address, error, coordinator, sent_bytes, peers }) => {
  /** @type {(node: string) => string} */
  const name = (node) => (node === coordinator ? `${node} (coordinator)` : node);
  const rows = peers.map((peer) => {
    const seconds = peer.latency_seconds;
    const pace = seconds === null ? "" : `, ${(1000 * seconds).toFixed(1)} ms a page`;
    const held = `has ${bytes(peer.held_bytes)} of ${peer.titles} title${peer.titles === 1 ? "" : "s"}`;
    const note = `${held}, sent ${bytes(peer.received_bytes)} here`;
    return member(name(peer.address), peer.error ?? peer.state + pace, peer.error !== null, note);
  });
  const own = `sent ${bytes(sent_bytes)} to peers`;
  return [member(name(address), error ?? "this node", error !== null, own), ...rows];
};

/** A section with no rows is hidden.
 * @type {(id: string, rows: HTMLElement[]) => void} */
const showIfAny = (id, rows) => {
  show(id, rows);
  document.getElementById(id)?.parentElement?.toggleAttribute("hidden", rows.length === 0);
};

/** @type {(sample: Sample) => string} */
const clock = ({ time }) => new Date(1000 * time).toLocaleTimeString();

/** A span in which nothing was read stays empty.
 * @type {(before: Sample, after: Sample) => HTMLElement} */
const column = (before, after) => {
  const all = after.requested_bytes - before.requested_bytes;
  const ram = after.ram_hit_bytes - before.ram_hit_bytes;
  const ssd = after.ssd_hit_bytes - before.ssd_hit_bytes;
  const peer = after.peer_hit_bytes - before.peer_hit_bytes;
  const origin = all - ram - ssd - peer;
  const parts = Object.entries({ ram, ssd, peer, origin }).map(([kind, part]) => {
    const element = box(kind);
    element.style.height = `${share(part, all)}%`;
    return element;
  });
  const element = box("column", ...parts);
  element.title = `${clock(after)}: ${percent(ram + ssd, all)} of ${bytes(all)}`;
  return element;
};

/** @type {(history: Sample[]) => HTMLElement[]} */
const chart = (history) => {
  const [first, last] = [history[0], history[history.length - 1]];
  if (first === undefined || last.requested_bytes === first.requested_bytes) return [];
  const columns = history.slice(1).map((after, index) => column(history[index], after));
  const axis = box("axis faint", ...["100%", "50%", "0"].map((label) => box("", label)));
  const times = box("line faint", box("", clock(first)), box("", clock(last)));
  return [box("chart", axis, box("columns", ...columns), box(""), times)];
};

/** @type {(text: string, isBad: boolean) => void} */
const showState = (text, isBad) => {
  show("state", [text]);
  document.getElementById("state")?.classList.toggle("bad", isBad);
};

/** @type {(snapshot: Snapshot) => void} */
const draw = ({ mountpoint, status, titles, history }) => {
  const { origin, viewers } = status;
  const detail = origin.away_cause ?? `${(1000 * origin.latency_seconds).toFixed(0)} ms a page`;
  show("mount", [`${origin.path} on ${mountpoint}`]);
  showState(`Origin ${origin.state}: ${detail}`, origin.state !== "ok");
  show("cards", cards(status));
  const rest = viewers.length - MOST_VIEWERS;
  const more = rest > 0 ? [box("faint", `and ${rest} more`)] : [];
  const rows = [...viewers.slice(0, MOST_VIEWERS).map(viewerRow), ...more];
  show("viewers", rows, "Nobody is playing anything.");
  const bars = titles.map((title) => titleRow(title, viewers));
  show("titles", bars, "Titles appear here as they are played.");
  showIfAny("ahead", status.ahead?.titles.map(guessRow) ?? []);
  showIfAny("disks", status.disks.length > 1 ? status.disks.map(diskRow) : []);
  showIfAny("peers", status.cluster === null ? [] : clusterRows(status.cluster));
  document.getElementById("peer-key")?.toggleAttribute("hidden", status.cluster === null);
  show("history", chart(history), "Nothing has been read lately.");
};

/** @type {() => Promise<void>} */
const refresh = async () => {
  try {
    // A relative address would carry any password in this page's, which fetch refuses.
    const address = new URL("status.json", location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
    draw(await response.json());
  } catch {
    showState("The mount does not answer; these figures are old.", true);
  }
  setTimeout(refresh, INTERVAL_MS);
};

refresh();
