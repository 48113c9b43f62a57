// Fetches the page again every few seconds, and swaps in each part that the reader is not using.
const parts = (page) => page.querySelectorAll("header, main > div");
const controls = (part) => [...part.querySelectorAll("a, button, summary")];

const isEdited = (input) =>
  input === document.activeElement || input.value !== input.defaultValue ||
  input.checked !== input.defaultChecked;

const inUse = (part) =>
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

async function refresh() {
  // Not `href`, which may hold a login that fetch would refuse.
  const response = await fetch(location.origin + location.pathname + location.search, {
    signal: AbortSignal.timeout(15_000),
  });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  showLocalTimes(page);
  const fresh = parts(page);
  if (fresh.length !== parts(document).length) throw new Error("not our page");
  document.title = page.title;
  document.querySelector("link").href = page.querySelector("link").href;
  let paused = false;
  parts(document).forEach((part, i) => {
    if (part.isEqualNode(fresh[i])) return;
    if (inUse(part)) paused = true;
    else swap(part, fresh[i]);
  });
  document.getElementById("paused").hidden = !paused;
}

showLocalTimes(document);
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 5000));
  if (document.hidden) continue;
  document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
}
