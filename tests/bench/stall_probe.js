/** Preloaded into a worker: prints for how long its event loop has stood still, each time it has. */
let last = performance.now();
const timer = setInterval(() => {
  const now = performance.now();
  if (now - last > 5) console.error(`stall ${Math.round(now - last)}`);
  last = now;
}, 1);
Deno.unrefTimer(timer);
