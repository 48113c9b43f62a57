// Fetches the page again every few seconds, and swaps in each part that the reader is not using.
const REFRESH_MS = 5000;
/** A frozen worker gives no error, and a phone that has slept has asked for nothing. */
const STALE_MS = 12_000;
const REFUSED = "The worker no longer takes your login; reload the page.";
const SILENT = "The worker does not answer.";

const parts = (page) => page.querySelectorAll("header, main > div");
const controls = (part) => [...part.querySelectorAll("a, button, summary")];

const isEdited = (input) =>
  input === document.activeElement || input.value !== input.defaultValue ||
  input.checked !== input.defaultChecked;

const isChosen = (select) => select === document.activeElement || select.selectedIndex > 0;

const inUse = (part) =>
  [...part.querySelectorAll("select")].some(isChosen) ||
  part.querySelector("details[open], .unsaved") ||
  [...part.querySelectorAll("input")].some(isEdited) ||
  (!getSelection().isCollapsed && getSelection().containsNode(part, true));

const local = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

function showLocalTimes(page) {
  for (const time of page.querySelectorAll("time.clock")) {
    time.textContent = local.format(new Date(time.dateTime));
  }
}

// Someone who moves by keyboard keeps their place.
function swap(part, fresh) {
  const focused = document.activeElement;
  const index = controls(part).indexOf(focused);
  part.replaceWith(fresh);
  if (index < 0) return;
  const same = controls(fresh).find((one) => one.outerHTML === focused.outerHTML);
  (same ?? controls(fresh)[index])?.focus({ preventScroll: true });
}

/** Gives why it could not, if so. */
async function refresh() {
  // Not `href`, which may hold a login that fetch would refuse.
  const response = await fetch(location.origin + location.pathname + location.search, {
    signal: AbortSignal.timeout(15_000),
  });
  if (response.status === 401 || response.status === 403) return REFUSED;
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  showLocalTimes(page);
  const fresh = parts(page);
  if (fresh.length !== parts(document).length) return SILENT;
  title = page.title;
  document.querySelector("link").href = page.querySelector("link").href;
  let paused = false;
  parts(document).forEach((part, i) => {
    if (part.isEqualNode(fresh[i])) return;
    if (inUse(part)) paused = true;
    else swap(part, fresh[i]);
  });
  document.getElementById("paused").hidden = !paused;
  answeredAt = Date.now();
}

let { title } = document;
let answeredAt = Date.now();
let failure;

function showAge() {
  const isStale = failure !== undefined || Date.now() - answeredAt > STALE_MS;
  const banner = document.getElementById("stale");
  const words = `${failure ?? ""} This page is out of date: the last answer came on ${
    local.format(answeredAt)
  }.`;
  // A screen reader would read it out again with each change.
  if (isStale && banner.textContent !== words) banner.textContent = words;
  banner.hidden = !isStale;
  document.body.classList.toggle("stale", isStale);
  document.title = isStale ? `(out of date) ${title}` : title;
}

showLocalTimes(document);
setInterval(showAge, 1000);
document.addEventListener("visibilitychange", showAge);
document.addEventListener("input", () => document.querySelector(".saved")?.remove());
// After Back, the browser may put back what was typed last, over the list of an earlier search.
addEventListener("pageshow", () => document.querySelector("form[role=search]")?.reset());

for (;;) {
  await new Promise((resolve) => {
    setTimeout(resolve, REFRESH_MS);
    document.onvisibilitychange = resolve;
  });
  // Another try with a wrong login would make the browser ask for one again and again.
  if (document.hidden || failure === REFUSED) continue;
  failure = await refresh().catch(() => SILENT);
  showAge();
}
