/** A world with the default timings, for the tests of what a person gets to read. */
import { device, range } from "../support/devices.js";
import { MINUTE, SECOND, World } from "./world.js";

export const FARM = [...Array(12).fill("Barn"), "Cellar", "House"];

/**
 * A device in each of the locations.
 * @param {Record<string, string>} settings
 * @param {string[]} locations
 * @param {string | undefined} folder
 */
export async function farm(
  settings = { NOTIFY_CALM: "true" },
  locations = FARM,
  folder = undefined,
) {
  const devices = range(locations.length).map((n) => ({
    announcement: device(n, { name: `D${n}`, location: locations[n - 1] }),
    phaseMs: n % 10 * 30 * SECOND,
    isAlive: true,
  }));
  const timings = { LOST_AFTER: "900s", NOTIFY_EVERY: "60s", ...settings };
  const world = await World.start(folder, timings, {
    devices,
    roundMs: 30 * SECOND,
    beatMs: 5 * MINUTE,
  });
  world.promises.check = () => world.promises.ownAlarms.check();
  world.promises.shortestMs = 15 * MINUTE;
  await world.run(10 * MINUTE);
  return world;
}

export const titles = ({ promises }) => promises.messages.map(({ title }) => title);
