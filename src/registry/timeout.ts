/** After how much silence a device is lost. */
import type { Notes } from "./records.ts";

/** The setting: milliseconds, null for never, or by each device's rhythm. */
export type LostAfter = number | null | "auto";

/** Between two heartbeats, so that two may go missing and jitter decides nothing. */
export const INTERVALS = 3.4;

/** In milliseconds; null for never. */
export function timeoutOf(notes: Notes | undefined, setting: LostAfter): number | null {
  const ms = notes?.lostAfter ?? (setting === "auto" ? (notes?.rhythm ?? 0) * INTERVALS : setting);
  return ms !== null && ms > 0 ? ms : null;
}
