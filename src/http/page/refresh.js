// Fetches the page again every few seconds, and swaps in each part that the reader is not using.
const parts = (page) => page.querySelectorAll("header, main > div");
const inUse = (part) =>
  part.contains(document.activeElement) || part.querySelector("details[open]") ||
  [...part.querySelectorAll("input")].some((input) => input.value !== input.defaultValue) ||
  (!getSelection().isCollapsed && getSelection().containsNode(part, true));

const local = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

function showLocalTimes() {
  for (const time of document.querySelectorAll("time.clock:not(.local)")) {
    time.textContent = local.format(new Date(time.dateTime));
    time.classList.add("local");
  }
}

async function refresh() {
  // Not `href`, which may hold a login that fetch would refuse.
  const response = await fetch(location.origin + location.pathname + location.search, {
    signal: AbortSignal.timeout(15_000),
  });
  const fresh = parts(new DOMParser().parseFromString(await response.text(), "text/html"));
  if (fresh.length !== parts(document).length) throw new Error("not our page");
  parts(document).forEach((part, i) => inUse(part) || part.replaceWith(fresh[i]));
}

for (;;) {
  showLocalTimes();
  await new Promise((resolve) => setTimeout(resolve, 5000));
  if (document.hidden) continue;
  document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
}
