/** The name of this process's time zone. */

const MEANS_UTC = /^:?(Etc\/)?(UTC|UCT|GMT|Zulu|Universal|Greenwich)[+-]?0?$/;

/** Undefined if it has none, as with `TZ=UTC+2` or a path, which `Temporal` would take for UTC. */
export function ownZone(): string | undefined {
  const given = Deno.env.get("TZ");
  if (given && MEANS_UTC.test(given)) return "UTC";
  const zone = Temporal.Now.timeZoneId();
  if (zone !== "UTC") return zone === "Etc/Unknown" ? undefined : zone;
  return !given && Intl.DateTimeFormat().resolvedOptions().timeZone === "UTC" ? zone : undefined;
}
